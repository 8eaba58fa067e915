import type { SourceConfig } from '../../config/schema.js';
import { extentOf } from '../../lists.js';
import type { Snapshot } from '../../metrics/metrics-exporter.js';
import type { Attributes, Histogram } from '../../signals/records.js';
import { isExcludedUser } from '../../tables/query-filter.js';
import type { Activity } from '../../tables/resource-usage.js';
import { pointsOf, WINDOW_US } from './points.js';

const CHECKPOINT_US = 300e6;
const RANKED = 6;
/** Stands for the users and the databases that the source's filters leave out. */
const EXCLUDED = '(excluded)';

/** CPU seconds by activity, and for a user also counts. */
type Cost = Partial<Record<Activity | 'queries' | 'failed', number>>;
type Costs = Map<string, Cost>;

interface Totals {
  timeUs: number;
  users: Costs;
  tables: Costs;
}

export type Ranked = Cost & { name: string; cpu: number };

export interface Costliest {
  /** In seconds. */
  since: number;
  users: Ranked[];
  tables: Ranked[];
}

function nameOf(attributes: Attributes, ...keys: string[]): string {
  if (attributes['otel.metric.overflow']) return '(beyond max_series)';
  return keys.flatMap((key) => attributes[key] ?? []).join('.') || '(none)';
}

function totalsOf(snapshot: Snapshot, config: SourceConfig | undefined): Totals {
  const userOf = (attributes: Attributes) => {
    const user = attributes['clickhouse.user'];
    return config && typeof user === 'string' && isExcludedUser(user, config)
      ? EXCLUDED
      : nameOf(attributes, 'clickhouse.user');
  };
  const tableOf = (attributes: Attributes) =>
    config?.query_log.exclude_databases.includes(String(attributes['clickhouse.database']))
      ? EXCLUDED
      : nameOf(attributes, 'clickhouse.database', 'clickhouse.table');
  const totals: Totals = { timeUs: snapshot.timeUs, users: new Map(), tables: new Map() };
  const add = (costs: Costs, name: string, field: keyof Cost, amount: number) => {
    const cost = costs.get(name) ?? {};
    cost[field] = (cost[field] ?? 0) + amount;
    costs.set(name, cost);
  };
  for (const { attributes, value } of pointsOf(snapshot, 'clickhouse.query.cpu.time'))
    add(totals.users, userOf(attributes), 'query', value);
  for (const { attributes, value } of pointsOf<Histogram>(snapshot, 'clickhouse.query.duration')) {
    const calls = value.counts.reduce((sum, count) => sum + count, 0);
    add(totals.users, userOf(attributes), 'queries', calls);
    if (attributes['error.type']) add(totals.users, userOf(attributes), 'failed', calls);
  }
  for (const { attributes, value } of pointsOf(snapshot, 'clickhouse.table.cpu.time')) {
    const activity = (attributes['clickhouse.activity'] ?? 'other') as Activity;
    add(totals.tables, tableOf(attributes), activity, value);
  }
  return totals;
}

function rank(now: Costs, before: Costs): Ranked[] {
  const grown = [...now].map(([name, cost]) => {
    const entry: Ranked = { name, cpu: 0 };
    for (const [field, amount] of Object.entries(cost) as [keyof Cost, number][]) {
      entry[field] = Math.max(0, amount - (before.get(name)?.[field] ?? 0));
      if (field !== 'queries' && field !== 'failed') entry.cpu += entry[field];
    }
    return entry;
  });
  return grown
    .filter(({ cpu, queries }) => cpu > 0 || queries)
    .sort((a, b) => b.cpu - a.cpu)
    .slice(0, RANKED);
}

/** One node's costliest users and tables over about the last hour: its sums now, less those at a checkpoint. */
export class Rankings {
  private checkpoints: Totals[] = [];
  private latest: Totals | undefined;

  constructor(private readonly config?: SourceConfig) {}

  add(snapshot: Snapshot): void {
    const latest = (this.latest = totalsOf(snapshot, this.config));
    const startUs = latest.timeUs - WINDOW_US;
    if (this.checkpoints.length === 0) {
      // Sums that began with the backfill need no checkpoint, so a first run has something to show at once.
      const [zeroUs] = extentOf(pointsOf(snapshot, 'clickhouse.query.cpu.time'), (point) => point.startUs);
      if (zeroUs > startUs - CHECKPOINT_US && zeroUs < latest.timeUs)
        this.checkpoints.push({ timeUs: zeroUs, users: new Map(), tables: new Map() });
      this.checkpoints.push(latest);
    } else if (Math.abs(latest.timeUs - this.checkpoints.at(-1)!.timeUs) >= CHECKPOINT_US)
      this.checkpoints.push(latest);

    const distance = (i: number) => Math.abs((this.checkpoints[i]?.timeUs ?? Infinity) - startUs);
    while (distance(1) <= distance(0)) this.checkpoints.shift();
  }

  costliest(): Costliest | undefined {
    const [first] = this.checkpoints;
    if (!first || !this.latest) return undefined;
    const { users, tables } = this.latest;
    return { since: first.timeUs / 1e6, users: rank(users, first.users), tables: rank(tables, first.tables) };
  }
}
