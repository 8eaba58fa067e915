import { z } from 'zod';
import {
  checkLogin,
  clickhouseAddress,
  clickhouseUrl,
  credentialsOf,
  loginKeys,
} from '../../config/clickhouse-login.js';
import { remoteKeys, temporality } from '../../config/destination.js';
import { duration } from '../../config/duration.js';
import { text } from '../../config/fields.js';
import { keys, rules } from '../../config/sections.js';
import { usesTls } from '../../config/tls.js';

export const clickhouseConfig = keys({
  type: z.literal('clickhouse').describe('The `otel_*` tables of a ClickHouse server, written without a Collector.'),
  ...remoteKeys,
  url: clickhouseAddress.describe('The HTTP or HTTPS address.'),
  ...loginKeys,
  database: text.prefault('otel').describe('The database of the tables.'),
  ttl: duration().prefault('72h').describe('How long the tables that chtail creates keep rows. 0 is for ever.'),
  temporality,
})
  .check(rules(checkLogin))
  .transform((given) => {
    const { password_file: _file, ...rest } = given;
    return { ...rest, url: clickhouseUrl(given.url, { preferTls: usesTls(given.tls) }), ...credentialsOf(given) };
  });

export type ClickHouseConfig = z.output<typeof clickhouseConfig>;
