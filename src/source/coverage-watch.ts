import { json, number, text } from '../clickhouse/columns.js';
import { logsEveryQuery } from '../clickhouse/login-settings.js';
import { hasColumn, isAtLeast, nodeScalar, type Node } from '../clickhouse/node.js';
import { byUsers, HAS_OWN_ID } from '../clickhouse/own.js';
import { between, list } from '../clickhouse/sql.js';
import { grantSelect } from '../clickhouse/table-key.js';
import type { Ask } from '../clickhouse/together.js';
import { clock } from '../clock.js';
import type { NoteKey, State } from '../state/state.js';
import { INTERNAL_USER } from '../tables/query-filter.js';
import {
  addSample,
  ALL_USERS,
  atServerStart,
  baselineOf,
  compareNext,
  figureOf,
  newCoverage,
  type ByUser,
  type CounterSample,
  type Coverage,
  type CoverageFigure,
  type Logged,
} from './coverage.js';
import type { Source } from './source.js';

const NOTE = 'coverage';
const RETRY_MS = 250;
/** A sample takes far less time than this, also on a busy server. */
const SAMPLE_US = 250_000;
/** A query that fails may still be listed as running for this long after the time of its row, while its stack trace is made. */
const FAILING_US = 2e6;
const COUNTED = "ProfileEvents['InitialQuery']";
const TIME_US = 'toUnixTimestamp64Micro(event_time_microseconds)';
/** A statement that is too deep or too big, too many at once, an id in use, or a missing parameter. */
const REJECTED_UNCOUNTED = [167, 168, 202, 216, 456];

export interface NodeCoverage extends CoverageFigure {
  source: string;
  node: string;
}

/** What the agent last stored about each of a source's nodes. */
export function storedCoverage(state: State, source: string): NodeCoverage[] {
  return [...state.notes<Coverage>(source, NOTE)].flatMap(([node, coverage]) => {
    const figure = figureOf(coverage);
    return figure ? [{ source, node, ...figure }] : [];
  });
}

/** An older server may lack the event InitialQuery, which would read as no queries and so as none unlogged. */
const hasCounter = (node: Node) => isAtLeast(node, 24, 8);

/** The count for each user is better: it leaves out the server's own dictionary loads, and says whose queries are missing. */
function counterOf(node: Node): 'user_processes' | 'events' | undefined {
  if (!hasCounter(node) || !node.tables.has('processes') || !hasColumn(node, 'query_log')('ProfileEvents'))
    return undefined;
  if (node.tables.has('user_processes')) return 'user_processes';
  // In the total, chtail's own unlogged queries could not be told from anyone else's.
  return node.tables.has('events') && logsEveryQuery(node.settings) ? 'events' : undefined;
}

type CountRow = [user: string, count: string, isYoung?: string];

function sumsOf(rows: readonly CountRow[]): Map<string, number> {
  const sums = new Map<string, number>();
  for (const [user, count] of rows) sums.set(user, (sums.get(user) ?? 0) + Number(count));
  return sums;
}

/** Follows one node's count of its queries, and holds it against query_log. */
export class CoverageWatch {
  private coverage: Coverage | undefined;
  private readonly note: NoteKey;

  constructor(
    private readonly source: Source,
    private readonly state: State,
    nodeId: string,
  ) {
    this.note = { source: source.name, node: nodeId, name: NOTE };
    this.coverage = state.note<Coverage>(this.note);
  }

  /** What would give a count, or a better one. */
  static adviceFor(node: Node): string | undefined {
    if (!node.tables.has('query_log') || counterOf(node) === 'user_processes') return undefined;
    if (!hasCounter(node))
      return `on ClickHouse ${node.version}, chtail cannot tell whether every query has a row in query_log. That takes 24.8 or later.`;
    const grants = ['processes', 'user_processes'].filter((table) => !node.tables.has(table));
    const lacks = counterOf(node)
      ? "the count of the server's queries names no users, and may take its dictionary loads for unlogged queries"
      : "the server's count of its queries cannot be held against query_log";
    return grants.length > 0
      ? `${lacks}. To mend that: ${grants.map((table) => grantSelect(table, node.user)).join('; ')}`
      : undefined;
  }

  figure(since?: number): CoverageFigure | undefined {
    return this.coverage && figureOf(this.coverage, since);
  }

  /** For the agent: compares the samples whose rows have been flushed, and takes another. Returns the newly unlogged queries. */
  async step(node: Node, ask: Ask): Promise<ByUser> {
    const flushWait = this.source.config.flush_wait / 1000;
    const [unlogged] = await Promise.all([this.compare(node, ask, flushWait), this.sample(node, ask)]);
    if (this.coverage) this.state.saveNote(this.note, this.coverage);
    return unlogged;
  }

  /** For `verify`, which stores nothing. */
  async sample(node: Node, ask: Ask = this.source.server.askingTogether(node)): Promise<void> {
    const counter = counterOf(node);
    if (!counter) return;
    if (this.coverage?.counter !== counter) {
      // Further back than `backfill`, the rows may have expired as they should.
      const fromStart = !this.coverage && node.now() - node.startedAt <= this.source.config.backfill / 1000;
      const baseline = fromStart ? atServerStart(node.startedAt) : await this.readCounters(node, ask, counter, true);
      this.coverage = newCoverage(counter, baseline);
      if (!fromStart) return;
    }
    addSample(this.coverage, await this.readCounters(node, ask, counter, false));
  }

  /** For `verify`: waits, for `flush_wait` at most, until the rows behind the last sample have been flushed. */
  async compareAll(node: Node): Promise<void> {
    const ask = this.source.server.askingTogether(node);
    const deadline = clock.now() + this.source.config.flush_wait + RETRY_MS;
    await this.compare(node, ask, 0);
    while (this.coverage?.pending[0] && clock.now() < deadline) {
      await clock.sleep(RETRY_MS);
      await this.compare(node, ask, 0);
    }
  }

  private async compare(node: Node, ask: Ask, leastAgeSeconds: number): Promise<ByUser> {
    const { coverage } = this;
    const unlogged: ByUser = [];
    if (!coverage || coverage.counter !== counterOf(node)) return unlogged;
    for (const sample of coverage.pending.slice()) {
      const ageSeconds = node.now() - sample.atUs / 1e6;
      if (leastAgeSeconds > 0 && ageSeconds < leastAgeSeconds) break;
      const [logged, later] = await Promise.all([
        this.readLogged(node, ask, coverage, sample.atUs),
        ask({ table: 'query_log', columns: { found: number('1') }, where: rowsAfter(sample.atUs), rest: 'LIMIT 1' }),
      ]);
      if (later.length === 0 && !this.isOverdue(node, ageSeconds)) break;
      // A flush between the two reads of one statement may have brought rows that the first of them missed.
      const tried = structuredClone(coverage);
      const isWhole = compareNext(tried, logged).length === 0 && ageSeconds >= this.source.config.flush_wait / 1000;
      unlogged.push(
        ...compareNext(coverage, isWhole ? logged : await this.readLogged(node, ask, coverage, sample.atUs)),
      );
    }
    return unlogged;
  }

  /** Where chtail's own queries should show a flush, none means that flushes have stalled, which may last for minutes. */
  private isOverdue(node: Node, ageSeconds: number): boolean {
    const { config, inspector } = this.source;
    const isFaulty = inspector.diagnosesOf(node).some(({ table }) => table === 'query_log');
    const showsFlushes = logsEveryQuery(node.settings) && !isFaulty;
    return ageSeconds * 1000 >= Math.max(config.flush_wait, showsFlushes ? config.late_window : 0);
  }

  /**
   * The server works out these subqueries in their order. A query that starts or ends between them may hide an unlogged
   * one until the next sample, and never passes for one. A baseline is subtracted, so it takes the opposite order.
   */
  private async readCounters(node: Node, ask: Ask, counter: string, isBaseline: boolean): Promise<CounterSample> {
    const user = counter === 'events' ? `'${ALL_USERS}'` : 'user';
    const counts = (table: string, figures: string[], where?: string) =>
      json<CountRow[]>(
        nodeScalar(
          `groupArray([${user}, ${figures.map((figure) => `toString(${figure})`).join(', ')}])`,
          `system.${table}`,
          where,
        ),
      );
    const ordered = {
      counted: counter === 'events' ? counts(counter, ['value'], "event = 'InitialQuery'") : counts(counter, [COUNTED]),
      running: counts('processes', [COUNTED, `elapsed < ${SAMPLE_US / 1e6}`]),
      atUs: number(nodeScalar('toUnixTimestamp64Micro(now64(6))', 'system.one')),
    };
    const columns = isBaseline ? { atUs: ordered.atUs, running: ordered.running, counted: ordered.counted } : ordered;
    const [row] = await ask({ table: 'one', columns });
    const running = sumsOf(row!.running);
    const finished = row!.counted.map(([name, count]): [string, number] => [
      name,
      Number(count) - (running.get(name) ?? 0),
    ]);
    return {
      startedAt: node.startedAt,
      atUs: row!.atUs,
      finished,
      leftOut: this.usersLeftOut(node, counter, finished),
      running: [...running.values()].reduce((sum, count) => sum + count, 0),
      starting: [...sumsOf(row!.running.filter(([, , isYoung]) => isYoung === '1'))],
    };
  }

  /** The server itself, Cloud's own users where they are not shipped, and those of chtail's logins whose queries may be unlogged by choice. */
  private usersLeftOut(node: Node, counter: string, counted: ByUser): string[] {
    if (counter === 'events') return [];
    const writers = this.source.settingsOf(node).ownUsers.filter((user) => user !== node.user && user !== 'default');
    const internal = this.source.config.exclude_internal_users
      ? counted.map(([user]) => user).filter((user) => INTERNAL_USER.test(user))
      : [];
    return ['', ...internal, ...writers, ...(logsEveryQuery(node.settings) ? [] : [node.user])];
  }

  /** A row's own counters say how many counted queries it stands for: two for a SHOW, and none for a cache hit. */
  private async readLogged(node: Node, ask: Ask, coverage: Coverage, toUs: number): Promise<Map<string, Logged>> {
    const fromUs = baselineOf(coverage).atUs;
    // The counters of one of the server's own queries are also on the row of the query that caused it.
    const hasCounters = `notEmpty(ProfileEvents)${hasColumn(node, 'query_log')('is_internal') ? ' AND NOT is_internal' : ''}`;
    const mayBeCounted = `is_initial_query AND query_kind NOT IN ('', 'None') AND exception_code NOT IN ${list(REJECTED_UNCOUNTED)}`;
    const isOwn = `${byUsers(this.source.settingsOf(node).ownUsers)} AND ${HAS_OWN_ID}`;
    const rows = await ask({
      table: 'query_log',
      columns: {
        user: text(coverage.counter === 'events' ? `materialize('${ALL_USERS}')` : 'user'),
        certain: number(`sumIf(${COUNTED}, ${hasCounters})`),
        possible: number(`countIf(NOT (${hasCounters}) AND ${mayBeCounted})`),
        last: number(
          `sumIf(${COUNTED}, ${hasCounters} AND ${TIME_US} > ${toUs - SAMPLE_US}) + ` +
            `countIf(NOT (${hasCounters}) AND ${mayBeCounted} AND ${TIME_US} > ${toUs - FAILING_US})`,
        ),
        own: number(`countIf(is_initial_query AND ${isOwn})`),
      },
      where: `${rowsAfter(fromUs, toUs)} AND toInt8(type) != 1`,
      rest: 'GROUP BY r_user',
    });
    return new Map(rows.map(({ user, ...logged }) => [user, logged]));
  }
}

function rowsAfter(fromUs: number, toUs?: number): string {
  const upTo = toUs === undefined ? '' : ` AND ${TIME_US} <= ${toUs}`;
  return `${between(Math.floor(fromUs / 1e6), toUs && Math.floor(toUs / 1e6))} AND ${TIME_US} > ${fromUs}${upTo}`;
}
