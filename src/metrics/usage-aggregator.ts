import type { Histogram, Metric } from '../signals/records.js';
import { dropImpossible, isPossibleDuration, type Counted } from '../tables/possible-amounts.js';
import { operationOf } from '../tables/query-name.js';
import type { Activity } from '../tables/resource-usage.js';
import { parseTable, stableName, type TableName } from '../tables/table-name.js';
import type { Amounts, FailedEntry, PartUsage, QueryUsage, ViewUsage } from '../tables/usage-rows.js';
import { combine, growth, zero } from './amounts.js';
import { BackgroundWork, type Background, type RunningJob } from './background-work.js';
import { lengthOf, openInterval, spanOf, spread, type Work } from './intervals.js';
import type { TotalGrowth } from './node-total.js';
import { CappedSeries, type Series } from './series.js';
import {
  addReading,
  book,
  bookCounters,
  bookDoubled,
  closeHistory,
  lastReadingUs,
  newSplit,
  settledUs,
  settleOldest,
  type Split,
} from './split.js';
import { seconds, splitMetrics, sum } from './usage-metrics.js';
import { runsByInsert, sharesOf, type HeldInsert, type ViewRun } from './view-cpu.js';

/** The semantic conventions' bounds for a database call, extended for analytical queries. */
const DURATION_BOUNDS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30, 60, 300];
/** How far a start worked out from `elapsed` may be from the logged one. */
const START_TOLERANCE_US = 900_000;
const FORGET_RUNNING_US = 3600e6;
/** More than these are settled without waiting, which bounds the state at a very short `metrics.interval`. */
const MAX_OPEN_INTERVALS = 120;
const CLOCK_JITTER_US = 2e6;
const USER_LABELS = ['clickhouse.user', 'db.namespace', 'db.operation.name'];
const TABLE_LABELS = ['clickhouse.database', 'clickhouse.table', 'clickhouse.activity'];
const ENTRY_LABELS = ['clickhouse.database', 'clickhouse.table', 'clickhouse.async_insert.status'];

type Labelled = Pick<QueryUsage, 'user' | 'database' | 'kind' | 'textStart'>;
export type RunningQuery = Labelled & Pick<QueryUsage, 'idHash' | 'startUs' | 'userFrom'> & Amounts;

/** What the node was doing at one moment. */
export interface Observation {
  timeUs: number;
  queries: readonly RunningQuery[];
  jobs: readonly RunningJob[];
  /** The activities whose running jobs could be read. */
  listed: readonly Work[];
  total: TotalGrowth;
}

interface Watched {
  idHash: number;
  startUs: number;
  /** How far the server's clock has been set since `startUs`. */
  shiftUs?: number;
  seenUs: number;
  booked: Amounts;
}

/** A node's sums, as stored. They outlive restarts of the server and of the agent. */
export interface Sums {
  split: Split;
  background: Background;
  /** The first report has been made. */
  baselined: boolean;
  /** When a series that is new now starts: the last report. */
  reportedUs: number;
  /** The time of the split's last reported points. */
  splitReportedUs: number;
  running: Watched[];
  userCpu: Series<number>;
  tableCpu: Series<number>;
  durations: Series<Omit<Histogram, 'bounds'>>;
  failedEntries: Series<number>;
  /** They are in the split and in the sums by user, and wait for the rows of their views to be booked by table. */
  heldInserts: HeldInsert[];
}

export function newSums(splitStartUs: number, rowsStartUs: number): Sums {
  return {
    split: newSplit(splitStartUs),
    background: { jobs: [] },
    baselined: false,
    reportedUs: rowsStartUs,
    splitReportedUs: splitStartUs,
    running: [],
    userCpu: {},
    tableCpu: {},
    durations: {},
    failedEntries: {},
    heldInserts: [],
  };
}

/** When its merge ends, an OPTIMIZE adds the merge's counters to its own, and so a second time to the server's. */
export const repeatsItsMerges = (kind: string): boolean => kind === 'Optimize';

/** Adds up one node's finished and running work, counting nothing twice. Pure. */
export class UsageAggregator {
  private readonly userCpu: CappedSeries<number>;
  private readonly tableCpu: CappedSeries<number>;
  private readonly durations: CappedSeries<Omit<Histogram, 'bounds'>>;
  private readonly failedEntries: CappedSeries<number>;
  private readonly background: BackgroundWork;
  private impossible = 0;

  constructor(
    readonly sums: Sums,
    maxSeries: number,
  ) {
    this.userCpu = new CappedSeries(sums.userCpu, USER_LABELS, maxSeries, () => 0, sums);
    this.tableCpu = new CappedSeries(sums.tableCpu, TABLE_LABELS, maxSeries, () => 0, sums);
    const empty = () => ({ counts: Array<number>(DURATION_BOUNDS.length + 1).fill(0), sum: 0 });
    this.durations = new CappedSeries(
      sums.durations,
      [...USER_LABELS, 'error.type'],
      maxSeries,
      empty,
      sums,
      'error.type',
    );
    this.failedEntries = new CappedSeries(
      sums.failedEntries,
      ENTRY_LABELS,
      maxSeries,
      () => 0,
      sums,
      ENTRY_LABELS.at(-1),
    );
    this.background = new BackgroundWork(sums.background, sums.split, (work, cpuUs, timeUs) =>
      this.bookTable(stableName(work), work.activity, cpuUs, timeUs),
    );
  }

  /** Work that is running keeps its identity when the server's clock is set. */
  followClock(stepUs: number): void {
    for (const watched of this.sums.running) {
      watched.shiftUs = (watched.shiftUs ?? 0) + stepUs;
      watched.seenUs += stepUs;
    }
    for (const job of this.sums.background.jobs) {
      job.startUs += stepUs;
      job.seenUs += stepUs;
    }
  }

  /** Takes out of a row what no machine could have produced, which would stay in the sums for good. */
  dropImpossible(row: Counted & { durationMs: number }): void {
    if (!isPossibleDuration(row.durationMs)) {
      row.durationMs = 0;
      this.impossible++;
    }
    this.impossible += dropImpossible(row, row.durationMs);
  }

  /** How often since the last call a value was left out, and work went to an overflow series. */
  takeProblems(): { impossible: number; overflowed: number } {
    const all = [this.userCpu, this.tableCpu, this.durations, this.failedEntries];
    const problems = {
      impossible: this.impossible,
      overflowed: all.reduce((sum, series) => sum + series.overflowed, 0),
    };
    this.impossible = 0;
    for (const series of all) series.overflowed = 0;
    return problems;
  }

  /** The interval that a reading at `timeUs` ends. After the server's clock was set back, the split goes on from there. */
  intervalTo(timeUs: number): { fromUs: number; toUs: number } {
    const { sums } = this;
    if (timeUs < lastReadingUs(sums.split) - CLOCK_JITTER_US) {
      this.settle(Infinity, sums.split.source);
      sums.split.intervals = [openInterval(timeUs - CLOCK_JITTER_US)];
      sums.splitReportedUs = sums.split.historyUs = settledUs(sums.split);
      for (const watched of sums.running) watched.seenUs = Math.min(watched.seenUs, timeUs);
      sums.background.jobs = sums.background.jobs.filter(({ seenUs }) => seenUs < timeUs);
    }
    const fromUs = lastReadingUs(sums.split);
    return { fromUs, toUs: Math.max(timeUs, fromUs + 1000) };
  }

  observe({ timeUs, queries, jobs, listed, total }: Observation): void {
    const { split, running } = this.sums;
    for (const query of queries) {
      this.impossible += dropImpossible(query, Math.max(0, timeUs - query.startUs) / 1000);
      let watched = this.watchedAs(query);
      if (!watched)
        running.push(
          (watched = { idHash: query.idHash, startUs: query.startUs, seenUs: query.startUs, booked: zero() }),
        );
      this.bookQuery(query, growth(query, watched.booked), watched.seenUs, timeUs);
      watched.booked = combine(query, watched.booked, Math.max);
      watched.seenUs = timeUs;
    }
    this.background.observe(jobs, listed, timeUs);

    if (total.counters) split.intervals.at(-1)!.counters ??= zero();
    addReading(split, timeUs);
    for (const { span, amounts, logged } of total.counters ?? []) {
      this.impossible += dropImpossible(amounts, lengthOf(span) / 1000);
      bookCounters(split, amounts, span, logged);
    }
    for (const { span, cores } of total.cgroup) {
      spread(split.intervals, span, ({ cgroup }, share) => {
        cgroup.cpuUs += cores * share * lengthOf(span);
        cgroup.coveredUs += share * lengthOf(span);
      });
    }
    split.total.cores = total.cores ?? split.total.cores;
  }

  /** With `awaitsViews`, its CPU is booked by table only in `divideInserts`. */
  addQuery(row: QueryUsage, table: TableName | undefined, endUs: number, awaitsViews = false): void {
    this.dropImpossible(row);
    if (row.request) {
      const seconds = row.durationMs / 1000;
      const { value } = this.durations.at(
        [row.user, row.database, operationOf(row.kind, row.textStart) ?? '', row.errorName],
        endUs,
      );
      const bucket = DURATION_BOUNDS.findIndex((bound) => seconds <= bound);
      value.counts[bucket < 0 ? DURATION_BOUNDS.length : bucket]!++;
      value.sum += seconds;
    }
    if (row.nested) return;
    const watched = this.watchedAs(row) ?? this.watchedWithin(row);
    if (watched) this.sums.running.splice(this.sums.running.indexOf(watched), 1);
    const sinceUs = watched?.seenUs ?? row.startUs;
    this.bookQuery(row, watched ? growth(row, watched.booked) : row, sinceUs, Math.max(endUs, sinceUs + 1));
    if (!table || repeatsItsMerges(row.kind)) return;
    const { idHash, startUs, cpuUs } = row;
    if (awaitsViews && cpuUs > 0) this.sums.heldInserts.push({ idHash, startUs, endUs, cpuUs, table });
    else this.bookTable(table, 'query', cpuUs, endUs);
  }

  /** Books those of `inserts` that are still held: each view's CPU to its target, and the rest to the INSERT's table. */
  divideInserts(inserts: readonly HeldInsert[], runs: readonly ViewRun[]): void {
    const { sums } = this;
    const due = new Set(inserts);
    const runsOf = runsByInsert(sums.heldInserts, runs);
    for (const insert of sums.heldInserts.filter((each) => due.has(each)))
      for (const { table, cpuUs } of sharesOf(insert, runsOf.get(insert) ?? []))
        this.bookTable(table, 'query', cpuUs, insert.endUs);
    sums.heldInserts = sums.heldInserts.filter((each) => !due.has(each));
  }

  /** No query's row has this CPU, so the split has it in `other`. */
  addBackgroundView(row: ViewUsage, endUs: number): void {
    this.dropImpossible(row);
    this.bookTable(stableName(parseTable(row.target)), 'other', row.cpuUs, endUs);
  }

  addFailedEntry(entry: FailedEntry, timeUs: number): void {
    const { database, table } = stableName(entry);
    this.failedEntries.at([database, table, entry.status], timeUs).value++;
  }

  addPart(row: PartUsage, endUs: number): void {
    this.dropImpossible(row);
    this.background.finish(row, endUs);
  }

  /** `readToUs` is the time up to which the log tables are flushed and have been read. */
  settle(readToUs: number, countersSource: string | undefined): void {
    const { sums } = this;
    const { split } = sums;
    while (split.intervals.length > 1) {
      const oldest = split.intervals[0]!;
      // The first report does not wait, because it is only a baseline.
      if (sums.baselined && oldest.toUs > readToUs && split.intervals.length <= MAX_OPEN_INTERVALS) break;
      settleOldest(split, this.background.claimsIn(oldest), countersSource);
    }
    if (sums.splitReportedUs === split.startUs) {
      closeHistory(split);
      this.background.closeHistory();
    }
    // Their rows never came: the server crashed, or they were not logged.
    sums.running = sums.running.filter(({ seenUs }) => settledUs(split) - seenUs < FORGET_RUNNING_US);
  }

  /** Empty unless an interval was settled since the last call. */
  reportSplit(): Metric[] {
    const { sums } = this;
    if (settledUs(sums.split) <= sums.splitReportedUs) return [];
    sums.splitReportedUs = settledUs(sums.split);
    return splitMetrics(sums.split);
  }

  /** The sums by user and by table. */
  report(timeUs: number): Metric[] {
    Object.assign(this.sums, { baselined: true, reportedUs: timeUs });
    return [
      sum(
        'clickhouse.query.cpu.time',
        's',
        'CPU time of queries, finished or running.',
        this.userCpu.report(timeUs, seconds),
      ),
      sum(
        'clickhouse.table.cpu.time',
        's',
        'CPU time of finished queries and of background work, by table.',
        this.tableCpu.report(timeUs, seconds),
      ),
      sum(
        'clickhouse.async_insert.failures',
        '{insert}',
        'Asynchronous inserts whose rows did not parse or whose flush failed, by table.',
        this.failedEntries.report(timeUs, (entries) => entries),
      ),
      {
        name: 'clickhouse.query.duration',
        unit: 's',
        description: 'Duration of initial queries.',
        kind: 'histogram',
        points: this.durations.report(timeUs, ({ counts, sum }) => ({
          bounds: DURATION_BOUNDS,
          counts: [...counts],
          sum,
        })),
      },
    ];
  }

  private watchedAs({ idHash, startUs }: Pick<Watched, 'idHash' | 'startUs'>): Watched | undefined {
    const isNear = (us: number) => Math.abs(us - startUs) < START_TOLERANCE_US;
    return this.sums.running.find(
      (watched) =>
        watched.idHash === idHash && (isNear(watched.startUs) || isNear(watched.startUs + (watched.shiftUs ?? 0))),
    );
  }

  /**
   * The logged start is by the clock as it was then. So a row also takes over a running query with its id that it could have
   * been. If that was another query after all, the other is booked anew, and the total is the same.
   */
  private watchedWithin({ idHash, durationMs, cpuUs }: QueryUsage): Watched | undefined {
    return this.sums.running.find(
      (watched) =>
        watched.idHash === idHash &&
        watched.booked.cpuUs <= cpuUs &&
        watched.seenUs - watched.startUs - (watched.shiftUs ?? 0) < durationMs * 1000 + START_TOLERANCE_US,
    );
  }

  private bookQuery(
    { user, database, kind, textStart }: Labelled,
    amounts: Amounts,
    sinceUs: number,
    untilUs: number,
  ): void {
    if (repeatsItsMerges(kind)) return bookDoubled(this.sums.split, amounts, untilUs);
    book(this.sums.split, 'query', amounts, spanOf(sinceUs, untilUs));
    this.userCpu.at([user, database, operationOf(kind, textStart) ?? ''], untilUs).value += amounts.cpuUs;
  }

  private bookTable({ database, table }: TableName, activity: Activity, cpuUs: number, timeUs: number): void {
    if (cpuUs > 0) this.tableCpu.at([database, table, activity], timeUs).value += cpuUs;
  }
}
