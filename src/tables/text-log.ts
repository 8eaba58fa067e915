import type { z } from 'zod';
import { json, number, text, type RowOf } from '../clickhouse/columns.js';
import { isOwnQueryId } from '../clickhouse/own.js';
import { cut } from '../clickhouse/sql.js';
import { choice, enabled, names } from '../config/fields.js';
import { keys, section } from '../config/sections.js';
import { logIdentity } from '../signals/records.js';
import { textLogSeverity } from '../signals/severity.js';
import { causedByChtail, knownOf, namesQuery, OWNED_COLUMNS, traceOf } from './owned-row.js';
import { MICROS, timeOf, uidOf, type HasColumn, type LogTable, type Settings } from './table.js';
import { logLineText } from './text-policy.js';

const EVENT = 'clickhouse.server_log';

export const TEXT_LOG_LEVELS = [
  'fatal',
  'critical',
  'error',
  'warning',
  'notice',
  'information',
  'debug',
  'trace',
  'test',
] as const;

const options = keys({
  enabled,
  level: choice(TEXT_LOG_LEVELS, { warn: 'warning', info: 'information', err: 'error', crit: 'critical' })
    .prefault('warning')
    .describe('The least severe level sent.'),
  exclude_loggers: names.describe("Leave out these loggers' messages."),
});

declare module '../config/source.js' {
  interface TableSections {
    text_log: z.output<typeof options>;
  }
}

const VALUE_COLUMNS = Array.from({ length: 10 }, (_, i) => `value${i + 1}`);

/** A message's format string and arguments. What is cut off an argument here is cut off the message too. */
export function formatColumns(has: HasColumn, maxBytes: number) {
  const values = VALUE_COLUMNS.filter(has).map((column) => `toValidUTF8(substring(${column}, 1, ${maxBytes}))`);
  return {
    template: text(has('message_format_string') ? `substring(message_format_string, 1, ${maxBytes})` : "''"),
    values: json<string[]>(`[${values.join(', ')}]`),
  };
}

const columns = (has: HasColumn, { config }: Settings) => ({
  ...OWNED_COLUMNS,
  level: number('toInt8(level)'),
  logger: text(cut('logger_name', 1024)),
  threadId: text('toString(thread_id)'),
  message: text(cut('message', config.max_text_bytes)),
  ...formatColumns(has, config.max_text_bytes),
  // The column holds the function's signature after the path.
  file: text("substring(splitByChar(';', toString(source_file))[1], 1, 512)"),
  line: number('source_line'),
});

export type TextRow = RowOf<ReturnType<typeof columns>>;

/** How many log rows the server says, in this line, that it threw away. 1 stands for "some". */
export function droppedByServer({ logger, message }: TextRow): number {
  if (!logger.startsWith('SystemLog')) return 0;
  const ignored = /^Queue had been full .* ignored (\d+) logs/.exec(message)?.[1];
  return ignored ? Number(ignored) : Number(/^Queue is full for system log|^Failed to flush system log/.test(message));
}

/** At debug and trace, the server logs a request's arrival and login before it has a query id. */
function isOwnRequest({ queryId, logger, message }: TextRow, ownUsers: readonly string[]): boolean {
  if (queryId !== '' || !/Session|Handler/.test(logger)) return false;
  const user = /^Authenticating user '(.*)' from |parent context user: (.*)$/.exec(message)?.slice(1).join('');
  // Other clients log in as `default` too.
  if (user !== undefined) return user !== 'default' && ownUsers.includes(user);
  return (
    isOwnQueryId(/^Request URI: .*query_id=([\w-]+)/.exec(message)?.[1] ?? '') ||
    /^HTTP Request for .* User-Agent: chtail\//.test(message)
  );
}

export const textLog: LogTable<TextRow> = {
  name: 'text_log',
  config: section(options).prefault({}).describe("The server's own log, from `system.text_log`."),
  signals: ['logs'],
  relation: 'names a query',
  expected: { existsIf: 'the server config has a <text_log> section', serverXml: '<level>warning</level>' },
  droppedByServer,
  micros: MICROS,
  identity: 'thread_id, query_id, toInt8(level), toString(logger_name), message',
  filters: ({ config }) => [`toInt8(level) <= ${TEXT_LOG_LEVELS.indexOf(config.text_log.level) + 1}`],
  columns,
  hasMessage: () => true,
  dictionaryOf({ message }) {
    const uuid = /^Could not \w+ external dictionary '([0-9a-f-]{36})'/.exec(message)?.[1];
    return uuid === undefined ? undefined : { uuid };
  },
  records(row, context, settings) {
    const { config, ownUsers } = settings;
    if (isOwnRequest(row, ownUsers)) return {};
    if (causedByChtail(row, context) || config.text_log.exclude_loggers.includes(row.logger)) return {};
    if (context.owner?.excluded) return {};
    const known = knownOf(row, context, settings);
    const dictionary = known.withoutNames ? undefined : context.dictionary;
    return {
      log: {
        timeUs: timeOf(row),
        severity: textLogSeverity(row.level),
        eventName: EVENT,
        body: logLineText(
          row.message,
          { ...known, format: row, fromQuery: namesQuery(row), fromTask: row.queryId !== '' },
          config,
        ),
        attributes: [
          logIdentity(EVENT, uidOf(row)),
          {
            // A table's logger has the table's name, with the name of a class in brackets after it.
            'clickhouse.logger': known.withoutNames
              ? row.logger.replace(/^[^ ]*[.`][^]*?(?= \([A-Z]\w+\)$|$)/, '?')
              : row.logger,
            'clickhouse.database': dictionary?.database,
            'clickhouse.dictionary': dictionary?.table,
            'clickhouse.thread_id': row.threadId,
            'clickhouse.query_id': row.queryId || undefined,
            'code.file.path': row.file || undefined,
            'code.line.number': row.line || undefined,
          },
        ],
        ...traceOf(row, context),
      },
    };
  },
};
