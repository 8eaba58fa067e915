import type { Histogram, Metric, Point } from '../signals/records.js';
import { PART_EVENTS } from '../tables/part-log.js';
import { operationOf } from '../tables/query-name.js';
import { ACTIVITIES } from '../tables/resource-usage.js';
import { MULTIPLE_TABLES, type Amounts, type PartUsage, type QueryUsage } from '../tables/usage-rows.js';
import { CappedSeries, type Series } from './series.js';
import { addSample, book, combine, growth, newSplit, settle, zero, type Measured, type Split } from './split.js';

/** The semantic conventions' bounds for a database call, extended for analytical queries. */
const DURATION_BOUNDS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30, 60, 300];
/** How far a start worked out from `elapsed` may be from the logged one. */
const START_TOLERANCE_US = 900_000;
const FORGET_RUNNING_US = 3600e6;
const USER_LABELS = ['clickhouse.user', 'db.namespace', 'db.operation.name'];

export type RunningQuery = Pick<QueryUsage, 'idHash' | 'startUs' | 'user' | 'database' | 'kind'> & Amounts;

/** What the node was doing at one moment. */
export interface Observation {
  timeUs: number;
  running: RunningQuery[];
  oldestMergeUs: number;
  /** What the whole node has used since the last observation. Undefined where the server does not say. */
  totalGrowth: Amounts | undefined;
}

interface Watched {
  idHash: number;
  startUs: number;
  seenUs: number;
  booked: Amounts;
}

/** A node's sums, as stored. They outlive restarts of the server and of the agent. */
export interface Sums {
  split: Split;
  hasTotal: boolean;
  /** When a series that is new now starts: the last report. */
  reportedUs: number;
  running: Watched[];
  userCpu: Series<number>;
  tableCpu: Series<number>;
  durations: Series<Omit<Histogram, 'bounds'>>;
}

export function newSums(splitStartUs: number, rowsStartUs: number): Sums {
  return {
    split: newSplit(splitStartUs),
    hasTotal: false,
    reportedUs: rowsStartUs,
    running: [],
    userCpu: {},
    tableCpu: {},
    durations: {},
  };
}

/** OPTIMIZE shows the CPU of the merge that it runs, which part_log reports too. */
const isCountedElsewhere = (kind: string) => kind === 'Optimize';

const unquoted = (name: string) => (name.includes('`') ? name.replace(/^`|`$/g, '') : name);

/** Adds up one node's finished and running work, counting nothing twice. Pure. */
export class UsageAggregator {
  private readonly userCpu: CappedSeries<number>;
  private readonly tableCpu: CappedSeries<number>;
  private readonly durations: CappedSeries<Omit<Histogram, 'bounds'>>;

  constructor(
    readonly sums: Sums,
    maxSeries: number,
  ) {
    this.userCpu = new CappedSeries(sums.userCpu, USER_LABELS, maxSeries, () => 0);
    this.tableCpu = new CappedSeries(
      sums.tableCpu,
      ['clickhouse.database', 'clickhouse.table', 'clickhouse.activity'],
      maxSeries,
      () => 0,
    );
    const empty = () => ({ counts: Array<number>(DURATION_BOUNDS.length + 1).fill(0), sum: 0 });
    this.durations = new CappedSeries(sums.durations, [...USER_LABELS, 'error.type'], maxSeries, empty);
  }

  observe({ timeUs, running, oldestMergeUs, totalGrowth }: Observation): void {
    const { sums } = this;
    for (const query of running.filter(({ kind }) => !isCountedElsewhere(kind))) {
      let watched = this.watchedAs(query);
      if (!watched)
        sums.running.push(
          (watched = { idHash: query.idHash, startUs: query.startUs, seenUs: query.startUs, booked: zero() }),
        );
      this.bookQuery(query, growth(query, watched.booked), watched.seenUs, timeUs);
      watched.booked = combine(query, watched.booked, Math.max);
      watched.seenUs = timeUs;
    }
    sums.hasTotal = totalGrowth !== undefined;
    if (totalGrowth) addSample(sums.split, timeUs, totalGrowth, oldestMergeUs);
  }

  addQuery(row: QueryUsage, endUs: number): void {
    const { sums } = this;
    if (row.request) {
      const seconds = row.durationMs / 1000;
      const { value } = this.durations.at(
        [row.user, row.database, operationOf(row.kind) ?? '', row.errorName],
        sums.reportedUs,
      );
      const bucket = DURATION_BOUNDS.findIndex((bound) => seconds <= bound);
      value.counts[bucket < 0 ? DURATION_BOUNDS.length : bucket]!++;
      value.sum += seconds;
    }
    if (isCountedElsewhere(row.kind)) return;
    const watched = this.watchedAs(row);
    if (watched) sums.running.splice(sums.running.indexOf(watched), 1);
    this.bookQuery(row, watched ? growth(row, watched.booked) : row, watched?.seenUs ?? row.startUs, endUs);
    if (row.table === '' || row.cpuUs === 0) return;
    const dot = row.table === MULTIPLE_TABLES ? -1 : row.table.indexOf('.');
    this.tableCpu.at(
      [unquoted(row.table.slice(0, Math.max(0, dot))), unquoted(row.table.slice(dot + 1)), 'query'],
      sums.reportedUs,
    ).value += row.cpuUs;
  }

  addPart(row: PartUsage, endUs: number): void {
    const activity = PART_EVENTS[row.event]!.activity as Measured;
    if (endUs > this.sums.split.startUs) book(this.sums.split, activity, row, endUs - row.durationMs * 1000 - 1000);
    if (row.cpuUs > 0) this.tableCpu.at([row.database, row.table, activity], this.sums.reportedUs).value += row.cpuUs;
  }

  /** `reportedUs` is the time up to which the log tables are flushed and have been read. */
  settle(reportedUs: number): void {
    settle(this.sums.split, reportedUs);
    // Their rows never came: the server crashed, or they were not logged.
    this.sums.running = this.sums.running.filter(({ seenUs }) => reportedUs - seenUs < FORGET_RUNNING_US);
  }

  report(timeUs: number, totalSource: string | undefined): Metric[] {
    const { split, hasTotal } = this.sums;
    this.sums.reportedUs = timeUs;
    const point = (value: number, attributes: Record<string, string | undefined>) => ({
      attributes,
      startUs: split.startUs,
      timeUs,
      value,
    });
    const activities = ACTIVITIES.filter((activity) => hasTotal || activity !== 'other').map((activity) => ({
      ...split.used[activity],
      by: { 'clickhouse.activity': activity },
    }));
    const seconds = (us: number) => us / 1e6;
    const sum = (name: string, unit: string, description: string, points: Point<number>[]): Metric => ({
      name,
      unit,
      description,
      kind: 'sum',
      points,
    });
    return [
      sum(
        'clickhouse.cpu.time',
        's',
        'CPU time by activity.',
        activities.map(({ cpuUs, by }) => point(seconds(cpuUs), by)),
      ),
      sum(
        'clickhouse.cpu.total',
        's',
        "The node's CPU time, which the activities add up to.",
        hasTotal ? [point(seconds(split.total.cpuUs), { 'clickhouse.total.source': totalSource })] : [],
      ),
      sum(
        'clickhouse.disk.io',
        'By',
        'Bytes to and from block devices, by activity.',
        activities.flatMap(({ diskRead, diskWrite, by }) => [
          point(diskRead, { ...by, 'disk.io.direction': 'read' }),
          point(diskWrite, { ...by, 'disk.io.direction': 'write' }),
        ]),
      ),
      sum(
        'clickhouse.query.cpu.time',
        's',
        'CPU time of queries, finished or running.',
        this.userCpu.points(timeUs, seconds),
      ),
      sum(
        'clickhouse.table.cpu.time',
        's',
        'CPU time of finished work, by table.',
        this.tableCpu.points(timeUs, seconds),
      ),
      {
        name: 'clickhouse.query.duration',
        unit: 's',
        description: 'Duration of initial queries.',
        kind: 'histogram',
        points: this.durations.points(timeUs, ({ counts, sum }) => ({
          bounds: DURATION_BOUNDS,
          counts: [...counts],
          sum,
        })),
      },
    ];
  }

  private watchedAs({ idHash, startUs }: Pick<Watched, 'idHash' | 'startUs'>): Watched | undefined {
    return this.sums.running.find(
      (watched) => watched.idHash === idHash && Math.abs(watched.startUs - startUs) < START_TOLERANCE_US,
    );
  }

  private bookQuery(
    { user, database, kind }: Pick<QueryUsage, 'user' | 'database' | 'kind'>,
    amounts: Amounts,
    sinceUs: number,
    untilUs: number,
  ): void {
    // What was done before the total's start is no part of the total.
    if (untilUs > this.sums.split.startUs) book(this.sums.split, 'query', amounts, sinceUs);
    this.userCpu.at([user, database, operationOf(kind) ?? ''], this.sums.reportedUs).value += amounts.cpuUs;
  }
}
