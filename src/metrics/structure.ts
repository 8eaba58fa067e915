import { number, text, type Column } from '../clickhouse/columns.js';
import type { Ask } from '../clickhouse/together.js';
import { groupBy } from '../lists.js';
import type { Attributes, Metric } from '../signals/records.js';
import { stableName } from '../tables/table-name.js';
import { gauge } from './gauge.js';

/** Gauges from one system table: one point for each group of its rows. */
export interface GaugeSet {
  table: string;
  where?: string;
  /** SQL by attribute name. */
  by: Record<string, string>;
  /** The groups with the most of the first are kept. Tables of one label add up, unless the SQL takes a maximum. */
  gauges: [name: string, unit: string, sql: string, description: string][];
}

const BY_TABLE = { 'clickhouse.database': 'database', 'clickhouse.table': 'table' };

export const MUTATIONS: GaugeSet = {
  table: 'mutations',
  by: {},
  where: 'NOT is_done',
  gauges: [
    ['clickhouse.mutations.pending', '{mutation}', 'count()', 'Mutations not yet done.'],
    [
      'clickhouse.mutations.failing',
      '{mutation}',
      "countIf(latest_fail_reason != '')",
      'Pending mutations whose last attempt failed.',
    ],
  ],
};

export const STRUCTURE: GaugeSet[] = [
  {
    table: 'parts',
    where: 'active',
    by: BY_TABLE,
    gauges: [
      ['clickhouse.table.parts', '{part}', 'count()', 'Active parts.'],
      [
        'clickhouse.table.fullest_partition',
        '{part}',
        'arrayMax(sumMap([partition_id], [1]).2)',
        'Active parts in the partition that has most.',
      ],
      ['clickhouse.table.rows', '{row}', 'sum(rows)', 'Rows in active parts.'],
      ['clickhouse.table.size', 'By', 'sum(bytes_on_disk)', 'Size of active parts on disk.'],
    ],
  },
  {
    table: 'disks',
    by: { 'clickhouse.disk': 'name' },
    // Object storage reports the largest integer as its size.
    where: 'total_space < 9e18',
    gauges: [
      ['clickhouse.disk.total', 'By', 'max(total_space)', 'Size of the disk.'],
      ['clickhouse.disk.free', 'By', 'max(free_space)', 'Free space on the disk.'],
    ],
  },
  {
    // These columns come from the server's memory; some others would cost a Keeper request for each table.
    table: 'replicas',
    by: BY_TABLE,
    gauges: [
      ['clickhouse.replica.delay', 's', 'max(absolute_delay)', 'How far the replica is behind.'],
      ['clickhouse.replica.queue', '{task}', 'max(queue_size)', 'Tasks in its replication queue.'],
      ['clickhouse.replica.readonly', '', 'max(is_readonly)', '1 while it is read-only.'],
    ],
  },
  {
    table: 'dictionaries',
    by: { 'clickhouse.database': 'database', 'clickhouse.dictionary': 'name' },
    gauges: [
      ['clickhouse.dictionary.memory', 'By', 'sum(bytes_allocated)', 'Memory that the dictionary holds.'],
      ['clickhouse.dictionary.elements', '{element}', 'sum(element_count)', 'Elements in it.'],
      ['clickhouse.dictionary.failed', '', "max(last_exception != '')", '1 if its last load failed.'],
    ],
  },
];

/** The points have no time yet. */
export async function readGauges(ask: Ask, { table, where, by, gauges }: GaugeSet, limit: number): Promise<Metric[]> {
  const labels = Object.keys(by);
  const columns: Record<string, Column<string | number>> = Object.fromEntries([
    ...labels.map((label, i) => [`label${i}`, text(by[label]!)]),
    ...gauges.map(([, , sql], i) => [`value${i}`, number(sql)]),
  ]);
  const groups = labels.map((_, i) => `r_label${i}`).join(', ');
  const rows = await ask({
    table,
    columns,
    where,
    rest: groups && `GROUP BY ${groups} ORDER BY r_value0 DESC, ${groups} LIMIT ${limit}`,
  });
  const attributesOf = (row: (typeof rows)[number]): Attributes => {
    const attributes = Object.fromEntries(labels.map((label, i) => [label, row[`label${i}`] || undefined]));
    if (labels.length < 2) return attributes;
    const { database, table } = stableName({ database: String(row.label0), table: String(row.label1) });
    return { [labels[0]!]: database || undefined, [labels[1]!]: table };
  };
  const series = [...groupBy(rows, (row) => JSON.stringify(attributesOf(row))).values()];
  return gauges.map(([name, unit, sql, description], i) => {
    const combine = /^(?:max|arrayMax)\(/.test(sql) ? Math.max : (a: number, b: number) => a + b;
    const valueOf = (group: typeof rows) =>
      group.map((row) => row[`value${i}`] as number).reduce((a, b) => combine(a, b));
    return gauge(
      name,
      unit,
      description,
      0,
      series.map((group) => [valueOf(group), attributesOf(group[0]!)]),
    );
  });
}
