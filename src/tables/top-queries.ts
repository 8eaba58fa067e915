import { count, number, text, type RowOf } from '../clickhouse/columns.js';
import type { Select } from '../clickhouse/select.js';
import { between, cut } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import { syntaxOf } from '../signals/dialects.js';
import { logIdentity, type Log } from '../signals/records.js';
import { INFO } from '../signals/severity.js';
import type { Range } from '../tail/types.js';
import { POSSIBLE_DURATION_SQL, possibleSql } from './possible-amounts.js';
import { filteredSql } from './query-filter.js';
import { dialectSql } from './query-identity.js';
import { QUERY_LOG_ROWS } from './query-log.js';
import { nameOf } from './query-name.js';
import { cpuSql, profileEvent } from './resource-usage.js';
import type { HasColumn, Settings } from './table.js';
import { queryText } from './text-policy.js';

const EVENT = 'db.server.top_query';
const MAX_USERS = 10;
const MAX_SHAPE_BYTES = 4096;

function columns(has: HasColumn, { config }: Settings, period: string) {
  // The work of a query that a filter leaves out counts, but its text, its tables and its user are not shown.
  const shown = `NOT (${filteredSql(has, config)})`;
  // It is min() and not any(), so that the same rows give the same record.
  const example = `minIf(${cut('query', Math.min(MAX_SHAPE_BYTES, config.max_text_bytes))}, ${shown})`;
  return {
    start: number(period),
    hash: text('toString(normalized_query_hash)'),
    calls: number('count()'),
    errors: number('countIf(toInt8(type) > 2 AND (is_initial_query OR exception_code != 735))'),
    unparsed: number("countIf(exception_code = 62 OR query_kind IN ('', 'None'))"),
    dialect: text(`maxIf(${dialectSql(has)}, ${dialectSql(has)} != 'clickhouse')`),
    cpuUs: number(`sum(${possibleSql(cpuSql(has), 'cpuUs')})`),
    durationMs: number(`sum(${POSSIBLE_DURATION_SQL})`),
    readBytes: count(`sum(${possibleSql('read_bytes', 'diskRead')})`),
    writtenBytes: count(`sumIf(${possibleSql('written_bytes', 'diskWrite')}, query_kind != 'AsyncInsertFlush')`),
    diskReadBytes: count(`sum(${possibleSql(profileEvent(has, 'OSReadBytes'), 'diskRead')})`),
    peakMemory: count('max(memory_usage)'),
    kind: text('max(toString(query_kind))'),
    tables: text(cut(`maxIf(arrayStringConcat(tables, ', '), ${shown})`, 4096)),
    database: text(`minIf(current_database, ${shown})`),
    users: text(
      `arrayStringConcat(arraySlice(arraySort(groupUniqArrayIf(toString(initial_user), ${shown})), 1, ${MAX_USERS}), ', ')`,
    ),
    text: text(example),
  };
}

export type Shape = RowOf<ReturnType<typeof columns>>;

/** The query shapes that used the most CPU on a node, in each minute of `range` or in all of it. */
export function topShapes(
  has: HasColumn,
  settings: Settings,
  { from, to }: Range,
  per: 'minute' | 'range',
): Select<Shape> {
  const wanted = QUERY_LOG_ROWS.filters(settings).map((filter) => `(${filter})`);
  return {
    table: 'query_log',
    columns: columns(
      has,
      settings,
      per === 'minute' ? 'intDiv(toUnixTimestamp(event_time), 60) * 60' : `materialize(${from})`,
    ),
    where: `${between(from, to)} AND (${wanted.join(' OR ')})`,
    rest: `GROUP BY r_start, normalized_query_hash ORDER BY r_start, r_cpuUs DESC, r_durationMs DESC, r_hash LIMIT ${settings.config.metrics.top_queries} BY r_start`,
  };
}

/** Its text as `query_text` allows, else its summary. */
export function shapeText(shape: Shape, config: SourceConfig): string {
  return queryText(shape.text, syntaxOfShape(shape), config) || (nameOfShape(shape).summary ?? '');
}

const syntaxOfShape = ({ dialect, unparsed }: Shape) => syntaxOf(dialect, unparsed === 0);
const nameOfShape = (shape: Shape) => nameOf(shape, syntaxOfShape(shape));

export function topQueryLog(shape: Shape, rank: number, node: string, config: SourceConfig): Log {
  const { operation, summary, tables } = nameOfShape(shape);
  return {
    timeUs: (shape.start + 60) * 1e6,
    severity: INFO,
    eventName: EVENT,
    body: shapeText(shape, config),
    attributes: [
      logIdentity(EVENT, `${shape.start}-${shape.hash}-${node}`),
      {
        'db.system.name': 'clickhouse',
        'db.operation.name': operation,
        'db.query.summary': summary,
        'clickhouse.query_hash': shape.hash,
        'clickhouse.tables': tables,
        'clickhouse.users': shape.users || undefined,
        'clickhouse.rank': rank,
        'clickhouse.calls': shape.calls,
        'clickhouse.errors': shape.errors,
        'clickhouse.cpu_us': shape.cpuUs || undefined,
        'clickhouse.duration_ms': shape.durationMs,
        'clickhouse.read_bytes': shape.readBytes,
        'clickhouse.written_bytes': shape.writtenBytes,
        'clickhouse.disk_read_bytes': shape.diskReadBytes || undefined,
        'clickhouse.memory_bytes': shape.peakMemory,
      },
    ],
  };
}
