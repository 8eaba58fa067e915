// The server counts the queries that it runs, apart from logging them. This holds that count against the rows of
// query_log, so it sees what no read of the table can: a query for which there is no readable row. It is pure, over plain
// data that is stored as JSON.

const HOUR_SECONDS = 3600;
const KEPT_HOURS = 7 * 24;
const MAX_PENDING = 32;
const MAX_NAMED_USERS = 20;

/** Where the server counts only its total, that has this name. */
export const ALL_USERS = '';

/** A user may be called `constructor`, so these are lists of pairs and not objects. */
export type ByUser<Value = number> = [user: string, value: Value][];

/** The server's counters at one moment. */
export interface CounterSample {
  /** When the server started, in seconds. */
  startedAt: number;
  atUs: number;
  /** Counted queries that had finished by then. */
  finished: ByUser;
  /** How many were still running. */
  running: number;
  /** Those of them that had only just started. They may have been taken off a count that did not have them yet. */
  starting: ByUser;
  /** The users whose queries may be unlogged by chtail's own choice, and so are not compared. */
  leftOut: string[];
}

/** What the rows between two samples stand for. */
export interface Logged {
  /** The queries that the rows say were counted. */
  certain: number;
  /** Rows without counters of their own, which may or may not stand for a counted query. */
  possible: number;
  /** How many of both kinds are from the last moments, so that their queries may be only in the next count. */
  last: number;
  /** How many of all those were chtail's. */
  own: number;
}

export interface Coverage {
  /** Which counter the samples come from. */
  counter: string;
  /** The last sample that has been compared with the rows. */
  compared: CounterSample;
  /** Later samples, whose rows may not have been flushed yet. */
  pending: CounterSample[];
  /** Rows that came ahead of their count, as when a query finishes while a sample is taken. The next count makes up for them. */
  credit: ByUser;
  /**
   * Rows that are left over only if the possible ones stood for queries. It is limited to what can have come ahead of the
   * last count, or it would hide later queries that have no row.
   */
  briefCredit: ByUser;
  /** Queries counted, and those of them without a row, by the first second of each hour. */
  hours: [hour: number, queries: number, unlogged: number][];
  /** The users who have had unlogged queries, with the second of the latest. */
  unloggedUsers: ByUser;
  sinceUs: number;
}

export interface CoverageFigure {
  since: string;
  until: string;
  /** Queries that the server counted, other than chtail's own. */
  queries: number;
  unlogged: number;
  users: string[];
}

/** The moment just before the server started, when its counters were 0. */
export const atServerStart = (startedAt: number): CounterSample => ({
  startedAt,
  atUs: Math.floor((startedAt - 1) * 1e6),
  finished: [],
  running: 0,
  starting: [],
  leftOut: [],
});

export function newCoverage(counter: string, baseline: CounterSample): Coverage {
  return {
    counter,
    compared: baseline,
    pending: [],
    credit: [],
    briefCredit: [],
    hours: [],
    unloggedUsers: [],
    sinceUs: baseline.atUs,
  };
}

const totalOf = (counts: ByUser) => counts.reduce((sum, [, count]) => sum + count, 0);

/** A clock that is stepped moves the start too, but by then the server had been up for longer than since the last sample. */
function hasRestarted(before: CounterSample, now: CounterSample): boolean {
  const startedSince = Math.abs(now.startedAt - before.startedAt) >= 2 && now.startedAt * 1e6 > before.atUs - 1e6;
  return startedSince || totalOf(now.finished) + now.running < totalOf(before.finished);
}

export function addSample(coverage: Coverage, sample: CounterSample): void {
  // A sample's counts include those of the one before it, so one can be dropped without losing a query.
  if (coverage.pending.length >= MAX_PENDING) coverage.pending.pop();
  coverage.pending.push(sample);
}

/** The sample that the first pending one is compared from. */
export function baselineOf({ compared, pending: [next] }: Coverage): CounterSample {
  if (!next || !hasRestarted(compared, next)) return compared;
  const start = atServerStart(next.startedAt);
  return { ...start, atUs: Math.max(start.atUs, compared.atUs) };
}

/** Compares the first pending sample with `logged`, the rows since `baselineOf`. Returns the newly unlogged queries by user. */
export function compareNext(coverage: Coverage, logged: ReadonlyMap<string, Logged>): ByUser {
  const baseline = baselineOf(coverage);
  const sample = coverage.pending.shift()!;
  const before = new Map(baseline.finished);
  const isSameRun = baseline === coverage.compared;
  const credit = new Map(isSameRun ? coverage.credit : []);
  const briefCredit = new Map(isSameRun ? coverage.briefCredit : []);
  const starting = new Map(sample.starting);
  coverage.briefCredit = [];
  const unlogged: ByUser = [];
  let queries = 0;
  // A user's first query may have its row before the user is in a count.
  const newUsers = [...logged.keys()].filter((user) => !before.has(user)).map((user): [string, number] => [user, 0]);
  for (const [user, finished] of new Map([...newUsers, ...sample.finished])) {
    if (baseline.leftOut.includes(user) || sample.leftOut.includes(user)) continue;
    const { certain = 0, possible = 0, last = 0, own = 0 } = logged.get(user) ?? {};
    const counted = finished - (before.get(user) ?? 0);
    const uncovered = counted - certain - (credit.get(user) ?? 0);
    const left = Math.max(0, uncovered) - possible - (briefCredit.get(user) ?? 0);
    const ahead = Math.max(0, -uncovered);
    credit.set(user, ahead);
    const mayBeAhead = last + (starting.get(user) ?? 0) - ahead;
    if (left > 0) unlogged.push([user, left]);
    else if (left < 0 && mayBeAhead > 0) coverage.briefCredit.push([user, Math.min(-left, mayBeAhead)]);
    queries += counted - own;
  }
  const second = Math.floor(sample.atUs / 1e6);
  book(coverage, second, queries, totalOf(unlogged));
  const named = unlogged.filter(([user]) => user !== ALL_USERS).map(([user]): [string, number] => [user, second]);
  coverage.unloggedUsers = [...new Map([...coverage.unloggedUsers, ...named])].slice(-MAX_NAMED_USERS);
  coverage.credit = [...credit].filter(([, count]) => count > 0);
  coverage.compared = sample;
  return unlogged;
}

function book(coverage: Coverage, second: number, queries: number, unlogged: number): void {
  const hour = second - (second % HOUR_SECONDS);
  if (coverage.hours.at(-1)?.[0] !== hour) coverage.hours.push([hour, 0, 0]);
  coverage.hours.at(-1)![1] += queries;
  coverage.hours.at(-1)![2] += unlogged;
  coverage.hours = coverage.hours.filter(([each]) => each > hour - KEPT_HOURS * HOUR_SECONDS);
}

/** From the hour of `since`, in seconds, on. Undefined until a first sample has been compared. */
export function figureOf({ hours, sinceUs, compared, unloggedUsers }: Coverage, since = 0): CoverageFigure | undefined {
  const from = Math.max(since - (since % HOUR_SECONDS), (hours.at(-1)?.[0] ?? 0) - (KEPT_HOURS - 1) * HOUR_SECONDS);
  const within = hours.filter(([hour]) => hour >= from);
  if (within.length === 0) return undefined;
  const unlogged = within.reduce((sum, [, , count]) => sum + count, 0);
  const iso = (us: number) => new Date(us / 1000).toISOString().replace(/\.\d+/, '');
  return {
    since: iso(Math.max(sinceUs, from * 1e6)),
    until: iso(compared.atUs),
    queries: Math.max(
      unlogged,
      within.reduce((sum, [, count]) => sum + count, 0),
    ),
    unlogged,
    users: unloggedUsers
      .filter(([, second]) => second >= from)
      .map(([user]) => user)
      .sort(),
  };
}

export const UNLOGGED_CAUSES =
  'That is expected under log_queries = 0 or another setting that thins query_log. Otherwise the rows were hidden, removed or never written; `chtail check` looks for the cause.';

export function describeCoverage({ since, queries, unlogged, users }: CoverageFigure): string {
  const ran = `the server ran ${queries.toLocaleString('en-US')} queries since ${since}`;
  if (unlogged === 0) return `${ran}, and query_log has a row for each.`;
  const whose = users.length > 0 ? ` (by ${users.join(', ')})` : '';
  return `${ran}, and ${unlogged.toLocaleString('en-US')} of them${whose} have no readable row in query_log.`;
}
