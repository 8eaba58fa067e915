import type { SourceConfig } from '../config/schema.js';
import type { Signal } from '../signals/records.js';
import type { OwnedRow } from './owned-row.js';
import { partLog } from './part-log.js';
import { predicateStatisticsLog } from './predicate-statistics-log.js';
import { queryLog, type QueryRow } from './query-log.js';
import type { LogTable } from './table.js';
import { textLog } from './text-log.js';

export type ShippedRow = QueryRow | OwnedRow;
export type ShippedTable = LogTable<ShippedRow>;

const TABLES: { table: ShippedTable; gives: Signal[] }[] = [
  { table: queryLog, gives: ['traces', 'logs'] },
  { table: textLog, gives: ['logs'] },
  { table: partLog, gives: ['traces', 'logs'] },
  { table: predicateStatisticsLog, gives: ['logs'] },
];

/** The tables that are switched on and give one of `signals`. */
export function tablesFor(config: SourceConfig, signals: readonly Signal[]): ShippedTable[] {
  return TABLES.filter(
    ({ table, gives }) => config[table.name].enabled && gives.some((signal) => signals.includes(signal)),
  ).map(({ table }) => table);
}
