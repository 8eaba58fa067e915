import { identifier, list, literal } from '../../clickhouse/sql.js';
import type { Attributes } from '../../signals/records.js';
import type { WriterConnection } from './connection.js';
import { encoderFor, wellFormed } from './encode.js';
import type { Row } from './rows.js';
import type { TableLayout } from './schema.js';
import type { Table } from './tables.js';

const LOG_UID = 'log.record.uid';
/** Keeps a statement under the 100,000 bytes at which query_log cuts it, and with that its signature. */
const TIMES_PER_QUERY = 2000;

/** One column of a row's identity: how to select it, and how to compare it with a row that is about to be sent. */
interface KeyPart {
  sql: string;
  ofStored(value: unknown): string;
  ofRow(row: Row): string;
}

function keyPart(column: string, type: string): KeyPart {
  const sql = identifier(column);
  if (column === 'LogAttributes') {
    return {
      sql: type.startsWith('JSON') ? `toString(${sql}.${identifier(LOG_UID)})` : `${sql}[${literal(LOG_UID)}]`,
      ofStored: String,
      ofRow: (row) => String((row[column] as Attributes)[LOG_UID]),
    };
  }
  if (type === 'Float64') {
    // A server may parse the last digit of a double differently.
    const rounded = (value: unknown): string => String(Math.fround(Number(value)));
    return { sql: `toString(${sql})`, ofStored: rounded, ofRow: (row) => rounded(row[column]) };
  }
  const encode = encoderFor(type);
  return { sql, ofStored: JSON.stringify, ofRow: (row) => JSON.stringify(JSON.parse(encode(row[column]!))) };
}

/** Microseconds in the smallest step of a time column. */
function stepUs(type: string): number {
  const digits = Number(/^DateTime64\((\d)/.exec(type)?.[1] ?? 0);
  return 10 ** Math.max(0, 6 - digits);
}

/** Bounds every generation's sort key, so that the server reads little but the time column of a few granules. */
function bounds(table: Table, { columns }: TableLayout, rows: Row[], sortedTimes: number[]): string {
  const from = Math.max(0, Math.floor(sortedTimes[0]! / 1e6));
  // Inclusive, because with `<` the primary index of 26.7 skips a DateTime64 in the second before the bound.
  const until = Math.floor(sortedTimes.at(-1)! / 1e6) + 1;
  const conditions = [table.time, 'TimestampTime']
    .filter((column) => columns.has(column))
    .map((column) => `${column} >= toDateTime(${from}) AND ${column} <= toDateTime(${until})`);
  if (columns.has('ServiceName')) conditions.push(`ServiceName = ${literal(wellFormed(String(rows[0]!.ServiceName)))}`);
  return conditions.join(' AND ');
}

/**
 * Leaves out the rows that the table already holds. ClickHouse's own deduplication knows only an identical insert,
 * and is off in the exporter's tables; after a restart the same records come again in other batches.
 */
export async function withoutStored(
  connection: WriterConnection,
  table: Table,
  layout: TableLayout,
  rows: Row[],
): Promise<Row[]> {
  const step = stepUs(layout.columns.get(table.time)!);
  const timeOf = (row: Row): number => Math.floor(Math.round(row[table.time] as number) / step) * step;
  const times = [...new Set(rows.map(timeOf))].sort((a, b) => a - b);
  const timeSql = `toUnixTimestamp64Micro(toDateTime64(${table.time}, 6))`;
  const parts = table.identity.map((column) => keyPart(column, layout.columns.get(column)!));

  const stored = new Set<string>();
  for (let start = 0; start < times.length; start += TIMES_PER_QUERY) {
    const wanted = times.slice(start, start + TIMES_PER_QUERY);
    const found = await connection.select(
      `SELECT ${timeSql}, ${parts.map((part) => part.sql).join(', ')} FROM ${layout.name}
       WHERE ${bounds(table, layout, rows, wanted)} AND ${timeSql} IN ${list(wanted)}`,
    );
    for (const [time, ...values] of found)
      stored.add([time, ...parts.map((part, i) => part.ofStored(values[i]))].join());
  }
  if (stored.size === 0) return rows;
  return rows.filter((row) => !stored.has([timeOf(row), ...parts.map((part) => part.ofRow(row))].join()));
}
