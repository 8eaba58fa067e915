// Writes deploy/sql/reader.sql, which is what `chtail grants` prints when it knows neither the config nor the version.
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { DEFAULT_READER, readerSql } from '../src/check/reader-sql.js';

export const READER_FILE = fileURLToPath(new URL('../deploy/sql/reader.sql', import.meta.url));

export const renderReaderSql = (): string =>
  `-- The user of a source, for ClickHouse 24.8 and later. Run it on every node; running it again does no harm:
--   clickhouse-client --param_password="$PASSWORD" --queries-file reader.sql
-- \`chtail grants\` prints the same for your own config and version, with ON CLUSTER.

${readerSql({ user: DEFAULT_READER, login: 'own' })}`;

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(READER_FILE, renderReaderSql());
