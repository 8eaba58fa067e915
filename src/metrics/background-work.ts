import { PART_EVENTS } from '../tables/part-log.js';
import type { Amounts, PartUsage } from '../tables/usage-rows.js';
import { add, combine, growth, zero } from './amounts.js';
import { lengthOf, overlap, spanOf, type Interval, type TableWork, type TimeSpan, type Work } from './intervals.js';
import { book, bookUncounted, bookUnmeasured, settledUs, type Claim, type Split } from './split.js';

/** What a fetch costs its thread, as measured on 24.8 and 25.8 over plain HTTP to a local disk. */
const FETCH_CPU_US = { perByte: 0.002, perPart: 3000 };
/** How far a start worked out from `elapsed` may be from another reading of it. */
const START_TOLERANCE_US = 5e6;
/** A job that has gone without a row is taken to have run on for half the time to the next reading, up to this. */
const MAX_UNSEEN_US = 30e6;
const FORGET_GONE_US = 600e6;

/** A merge, a mutation or a fetch that is running. */
export interface RunningJob extends TableWork {
  /** The part that it makes. */
  part: string;
  startUs: number;
  /** For a fetch, what it has received. For the others, the size of their source parts. */
  bytes: number;
}

/** A job that was seen running, until its row in part_log is read. Stored as JSON. */
export interface WatchedJob extends RunningJob {
  seenUs: number;
  /** The first reading that no longer listed it. */
  goneUs?: number | undefined;
  /** What its activity has been given for it, apart from history. */
  given: Amounts;
  /** What its table has been given for it. */
  tableCpuUs: number;
}

export interface Background {
  jobs: WatchedJob[];
  /** The server has measured a fetch, so its counters include fetches. */
  fetchesCounted?: boolean;
}

const fetchEstimate = (bytes: number, durationUs: number): Amounts => ({
  cpuUs: Math.min(durationUs, FETCH_CPU_US.perPart + bytes * FETCH_CPU_US.perByte),
  diskRead: 0,
  diskWrite: bytes,
});

const makesSamePart = (a: TableWork & { part: string }, b: TableWork & { part: string }) =>
  a.part === b.part && a.table === b.table && a.database === b.database && a.activity === b.activity;

function lifeOf({ startUs, seenUs, goneUs = seenUs }: WatchedJob): TimeSpan {
  return spanOf(startUs, seenUs + Math.min(MAX_UNSEEN_US, (goneUs - seenUs) / 2));
}

/** Books merges, mutations and fetches while they run, and settles each against its row in part_log. Pure. */
export class BackgroundWork {
  constructor(
    private readonly stored: Background,
    private readonly split: Split,
    private readonly bookTable: (work: TableWork, cpuUs: number, timeUs: number) => void,
  ) {}

  /** `running` is all that runs of the `listed` activities. */
  observe(running: readonly RunningJob[], listed: readonly Work[], timeUs: number): void {
    const { jobs } = this.stored;
    for (const seen of running) {
      let job = jobs.find(
        (each) => makesSamePart(each, seen) && Math.abs(each.startUs - seen.startUs) < START_TOLERANCE_US,
      );
      if (!job) jobs.push((job = { ...seen, seenUs: seen.startUs, given: zero(), tableCpuUs: 0 }));
      if (job.activity === 'replication') this.bookFetch(job, fetchEstimate(seen.bytes, timeUs - job.startUs), timeUs);
      Object.assign(job, { seenUs: timeUs, goneUs: undefined });
    }
    for (const job of jobs) if (job.seenUs < timeUs && listed.includes(job.activity)) job.goneUs ??= timeUs;
    // Their rows never came: the server crashed, or it has no part_log.
    this.stored.jobs = jobs.filter(({ seenUs }) => settledUs(this.split) - seenUs < FORGET_GONE_US);
  }

  finish(row: PartUsage, endUs: number): void {
    const work = { ...row, activity: PART_EVENTS[row.event]!.activity as Work };
    const life = spanOf(endUs - row.durationMs * 1000, endUs);
    const { jobs } = this.stored;
    const index = jobs.findIndex(
      (job) => makesSamePart(job, work) && job.startUs < endUs + 1e6 && job.seenUs > life.fromUs - START_TOLERANCE_US,
    );
    const watched = index < 0 ? undefined : jobs.splice(index, 1)[0];
    const measured = row.cpuUs > 0;

    if (work.activity === 'replication') {
      if (measured) this.stored.fetchesCounted = true;
      const job = watched ?? { ...work, seenUs: life.fromUs, given: zero(), tableCpuUs: 0 };
      this.bookFetch(job, measured ? row : fetchEstimate(row.fileWrite, lengthOf(life)), endUs);
      return;
    }
    const used = measured ? row : { ...zero(), diskWrite: row.fileWrite };
    if (measured) this.bookTable(work, row.cpuUs - (watched?.tableCpuUs ?? 0), endUs);
    // What it read from files may have come from the page cache, so that figure is only a bound.
    else bookUnmeasured(this.split, work, { cpuUs: lengthOf(life), diskRead: row.fileRead, diskWrite: 0 }, life);
    if (!watched) book(this.split, work.activity, used, life);
    else
      this.bookRest(
        work.activity,
        used,
        measured ? watched.given : { ...zero(), diskWrite: watched.given.diskWrite },
        life,
      );
  }

  /** The unmeasured work in an interval. A merge or a mutation runs on one thread, so it can use one core. */
  claimsIn(interval: Interval): Claim[] {
    const finished = Object.values(interval.unmeasured).map((work): Claim => ({
      ...work,
      grant: ({ cpuUs }) => this.bookTable(work, cpuUs, interval.toUs),
    }));
    const running = this.stored.jobs
      .filter((job) => job.activity !== 'replication' && overlap(lifeOf(job), interval) > 0)
      .map((job): Claim => ({
        activity: job.activity,
        most: { cpuUs: overlap(lifeOf(job), interval), diskRead: job.bytes, diskWrite: job.bytes },
        grant: (amounts) => {
          add(job.given, amounts);
          job.tableCpuUs += amounts.cpuUs;
          this.bookTable(job, amounts.cpuUs, interval.toUs);
        },
      }));
    return [...finished, ...running];
  }

  closeHistory(): void {
    for (const job of this.stored.jobs) if (job.activity !== 'replication') job.given = zero();
  }

  private bookFetch(job: TableWork & Pick<WatchedJob, 'seenUs' | 'given'>, soFar: Amounts, timeUs: number): void {
    const amounts = growth(soFar, job.given);
    const span = spanOf(job.seenUs, timeUs);
    if (this.stored.fetchesCounted) book(this.split, 'replication', amounts, span);
    else bookUncounted(this.split, amounts, span);
    this.bookTable(job, amounts.cpuUs, timeUs);
    job.given = combine(soFar, job.given, Math.max);
  }

  /** The intervals that are still open get what is left, at no less than the job's average rate. Any difference is owed. */
  private bookRest(activity: Work, used: Amounts, given: Amounts, life: TimeSpan): void {
    const { split } = this;
    const shareFrom = (fromUs: number) => overlap(life, { fromUs, toUs: life.toUs }) / lengthOf(life);
    const openShare = shareFrom(settledUs(split));
    const rest = combine(used, given, (all, part) => all * shareFrom(split.historyUs) - part);
    const inOpen = combine(rest, used, (left, all) => Math.max(left, all * openShare));
    inOpen.cpuUs = Math.min(inOpen.cpuUs, openShare * Math.max(used.cpuUs, lengthOf(life)));
    add(split.owed[activity], rest);
    if (openShare === 0) return;
    book(split, activity, inOpen, { ...life, fromUs: Math.max(life.fromUs, settledUs(split)) });
    add(split.owed[activity], inOpen, -1);
  }
}
