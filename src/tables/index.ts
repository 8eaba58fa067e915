import type { SourceConfig } from '../config/schema.js';
import type { TableSections } from '../config/source.js';
import type { TableNames } from '../clickhouse/describe.js';
import type { Signal } from '../signals/records.js';
import { asynchronousInsertLog } from './asynchronous-insert-log.js';
import { listedTablesConfig } from './listed-table-config.js';
import { listedTable } from './listed-table.js';
import { opentelemetrySpanLog } from './opentelemetry-span-log.js';
import { partLog } from './part-log.js';
import { predicateStatisticsLog } from './predicate-statistics-log.js';
import { queryLog } from './query-log.js';
import { queryViewsLog } from './query-views-log.js';
import { queryPlans } from './query-plans.js';
import { SUPPORT_TABLES } from './support-tables.js';
import { neededTable, type LogTable } from './table.js';
import { textLog } from './text-log.js';

/** Only a row's own table knows its columns. */
export type ShippedRow = object;
export type ShippedTable = Omit<LogTable<ShippedRow>, 'config'>;

/** Every table that has a section in the config. A new table is its own file and one line here. */
export const TABLES: LogTable<ShippedRow>[] = [
  queryLog,
  textLog,
  partLog,
  predicateStatisticsLog,
  queryViewsLog,
  asynchronousInsertLog,
  queryPlans,
  opentelemetrySpanLog,
];

export const isEnabled = (config: SourceConfig, table: Pick<ShippedTable, 'name' | 'isWanted'>): boolean =>
  config[table.name as Exclude<keyof TableSections, 'tables'>].enabled && (table.isWanted?.(config) ?? true);

/** The keys that the tables add to a source's config. */
export const tableSections = () => ({
  ...Object.fromEntries(TABLES.map(({ name, config }) => [name, config])),
  tables: listedTablesConfig(new Map(TABLES.map(({ name }) => [name, name]))),
});

const listedTables = new WeakMap<SourceConfig, ShippedTable[]>();

function listedIn(config: SourceConfig): ShippedTable[] {
  if (!listedTables.has(config)) listedTables.set(config, config.tables.map(listedTable));
  return listedTables.get(config)!;
}

/** The tables that are switched on and give one of `signals`. */
export function tablesFor(config: SourceConfig, signals: readonly Signal[]): ShippedTable[] {
  const tables = [...TABLES.filter((table) => isEnabled(config, table)), ...listedIn(config)];
  return tables.filter((table) => table.signals.some((signal) => signals.includes(signal)));
}

/** The tables that a node is asked about. */
export const tablesToDescribe = (config?: SourceConfig): TableNames => ({
  logs: [...TABLES, ...(config?.tables ?? [])].map(neededTable),
  joined: TABLES.flatMap(({ name, joins }) => (joins ? [{ name, ...joins }] : [])),
  others: SUPPORT_TABLES.map(({ name }) => name),
});

/** A table that has no section of its own is one from the config's `tables`. */
export const signalsOf = (table: string): Signal[] => TABLES.find(({ name }) => name === table)?.signals ?? ['logs'];
