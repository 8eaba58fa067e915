import type { SourceConfig } from '../config/schema.js';
import type { TableSections } from '../config/source.js';
import type { TableNames } from '../clickhouse/describe.js';
import type { Signal } from '../signals/records.js';
import { partLog } from './part-log.js';
import { predicateStatisticsLog } from './predicate-statistics-log.js';
import { queryLog } from './query-log.js';
import { SUPPORT_TABLES } from './support-tables.js';
import type { LogTable } from './table.js';
import { textLog } from './text-log.js';

/** Only a row's own table knows its columns. */
export type ShippedRow = object;
export type ShippedTable = LogTable<ShippedRow>;

/** Every table that chtail ships. A new table is its own file and one line here. */
export const TABLES: ShippedTable[] = [queryLog, textLog, partLog, predicateStatisticsLog];

export const isEnabled = (config: SourceConfig, { name }: { name: string }): boolean =>
  config[name as keyof TableSections].enabled;

/** The tables that are switched on and give one of `signals`. */
export function tablesFor(config: SourceConfig, signals: readonly Signal[]): ShippedTable[] {
  return TABLES.filter((table) => isEnabled(config, table) && table.signals.some((signal) => signals.includes(signal)));
}

/** The tables that a node is asked about. */
export const tablesToDescribe = (): TableNames => ({
  logs: TABLES.map(({ name }) => name),
  others: SUPPORT_TABLES.map(({ name }) => name),
});

export const signalsOf = (table: string): Signal[] => TABLES.find(({ name }) => name === table)?.signals ?? [];
