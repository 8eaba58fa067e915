import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { SourceConfig } from '../config/schema.js';
import { groupBy } from '../lists.js';
import { number, rowDecoder, text } from './columns.js';
import { allRows, type Chunk, type Connection } from './connection.js';
import {
  columnsQuery,
  heartbeatQuery,
  readColumnTypes,
  readHeartbeat,
  toNode,
  type ColumnTypes,
  type Heartbeat,
  type TableNames,
} from './describe.js';
import { Asleep, CODES, hasCode, SourceError } from './errors.js';
import { NODE_ID, type Node } from './node.js';
import { NODE_COLUMN } from './own.js';
import type { RawRow } from './parse-rows.js';
import { aliasOf, selectSql, type Select } from './select.js';
import { literal } from './sql.js';
import { together, type Ask } from './together.js';

/** Behind a balancer that picks one of two nodes at random, this many answers miss one of them once in 4096 times. */
const ANSWERS_WITHOUT_NEWS = 12;
const MAX_STEP_MS = 250;
const LAYOUT_MAX_AGE_MS = 600_000;

type Search = Pick<Select<never>, 'table' | 'where'>;

/** The nodes behind a source, and reads that are certain of which node answered. */
export class Server {
  private live: Node[] = [];
  private readonly layouts = new Map<string, { of: string; at: number; layout: ColumnTypes }>();
  private readonly searchers = new WeakMap<Node, (search: Search) => Promise<boolean>>();
  private clustersGranted = true;
  /** The URL has led to more than one node. */
  private balanced = false;
  private readonly oneAtATime = pLimit(1);

  constructor(
    readonly connection: Connection,
    private readonly config: Pick<SourceConfig, 'cluster' | 'poll_interval'>,
    private readonly tableNames: TableNames,
  ) {}

  /** The nodes that answer now. `thorough` looks harder for nodes that a balancer has not yet shown. */
  async discover(thorough: boolean): Promise<Node[]> {
    const heartbeats = await this.seeking(() => this.readHeartbeats(thorough));
    this.balanced ||= this.config.cluster === undefined && heartbeats.length > 1;
    const nodes: Node[] = [];
    let failure: unknown;
    for (const heartbeat of heartbeats) {
      await this.layoutOf(heartbeat, heartbeats.length).then(
        (layout) => nodes.push(toNode(heartbeat, layout)),
        (error) => (failure = error),
      );
    }
    // A search that a shutdown has cut short says nothing about the nodes that it did not reach.
    if (this.connection.closed) throw new SourceError('stopped');
    if (nodes.length === 0) throw failure ?? new SourceError('no node answered.');
    this.live = nodes.sort((a, b) => a.id.localeCompare(b.id));
    return this.live;
  }

  /** How many replicas the cluster is meant to have, where the user may know. */
  async clusterSize(): Promise<number | undefined> {
    if (this.config.cluster === undefined || !this.clustersGranted) return undefined;
    const sql = `SELECT uniqExact(host_name, port), 0 FROM system.clusters WHERE cluster = ${literal(this.config.cluster)}`;
    try {
      return Number((await allRows(this.connection.local(sql, 2)))[0]?.[0]);
    } catch (error) {
      this.clustersGranted = !hasCode(error, CODES.notGranted);
      return undefined;
    }
  }

  /** A small answer, whole. It comes as one row that names its node, so an absent node never reads as "no rows". */
  async ask<Row>(node: Node, ...selects: [Select<Row>, ...Select<Row>[]]): Promise<Row[]> {
    return (await this.askAll(node, selects)).flat();
  }

  /** `ask` for one node, where the selects that are begun at the same time share a statement. */
  askingTogether(node: Node): Ask {
    return together((selects: Select<unknown>[]) => this.askAll(node, selects)) as Ask;
  }

  /** Whether the table has such a row. The searches that are begun on a node at the same time share a statement. */
  hasRow(node: Node, search: Search): Promise<boolean> {
    if (!this.searchers.has(node))
      this.searchers.set(
        node,
        together((searches) => this.searchAll(node, searches)),
      );
    return this.searchers.get(node)!(search);
  }

  /** Streams rows that are known to exist. No rows at all means that another node answered, or that they are gone. */
  async *read<Row>(node: Node, select: Select<Row>): AsyncGenerator<{ rows: Row[]; bytes: number }> {
    const sql = this.sqlFor(node, select);
    const decode = rowDecoder(select.columns);
    const width = Object.keys(select.columns).length;
    const answer = await this.seek(this.live.length, async () => {
      const rest = this.connection.onNodes(sql, width);
      const first = await rest.next();
      return first.done ? undefined : { first, rest };
    });
    if (!answer) return;
    try {
      for (let chunk: IteratorResult<Chunk> = answer.first; !chunk.done; chunk = await answer.rest.next())
        yield { rows: chunk.value.rows.map(decode), bytes: chunk.value.bytes };
    } catch (error) {
      throw this.noting(error);
    } finally {
      await answer.rest.return(undefined);
    }
  }

  private async askAll<Row>(node: Node, selects: readonly Select<Row>[]): Promise<Row[][]> {
    const parts = selects.map((select, i) => {
      const cells = Object.keys(select.columns).map((name) => `ifNull(toString(${aliasOf(name)}), '')`);
      return `SELECT [${cells.join(', ')}, '${i}'] AS _cells FROM (${this.sqlFor(node, select)})`;
    });
    const sql = `SELECT ${NODE_ID} AS ${NODE_COLUMN}, groupArray(_cells) AS _rows FROM (${parts.join(' UNION ALL ')})`;
    const [answer] = await this.answerOf(node.id, sql, 2, this.live.length);
    const rows = groupBy(answer[1] as string[][], (cells) => Number(cells.at(-1)));
    return selects.map(({ columns }, i) => rows.get(i)?.map(rowDecoder(columns)) ?? []);
  }

  /** Without the aggregation of `askAll`, which would add a quarter to the cost. A row of its own names the node. */
  private async searchAll(node: Node, searches: readonly Search[]): Promise<boolean[]> {
    const parts = searches.map((search, i) => {
      const columns = { node: text(literal(node.id)), search: number(String(i + 1)) };
      return ` UNION ALL (${this.sqlFor(node, { ...search, columns, rest: 'LIMIT 1' })})`;
    });
    const sql = `SELECT ${NODE_ID} AS ${NODE_COLUMN}, 0 AS _search${parts.join('')}`;
    const found = await this.answerOf(node.id, sql, 2, this.live.length);
    return searches.map((_, i) => found.some(([, search]) => Number(search) === i + 1));
  }

  /** Repeats a request until it reaches the node that it is meant for, which is when it brings something. */
  private seek<Found>(nodes: number, request: () => Promise<Found | undefined>): Promise<Found | undefined> {
    return this.seeking(async () => {
      let failure: unknown;
      const breakStep = stepBreaker();
      for (let left = this.attempts(nodes) - 1; left >= 0; left--) {
        try {
          const found = await request();
          if (found) return found;
        } catch (error) {
          failure = error;
          if (!this.mayBeAnotherNode(error, nodes)) break;
        }
        if (left > 0) await breakStep();
      }
      if (failure) throw this.noting(failure);
      return undefined;
    });
  }

  /** Behind a balancer, one search for a node runs at a time, so that its requests in a row go to each node in turn. */
  private seeking<Result>(search: () => Promise<Result>): Promise<Result> {
    return this.balanced ? this.oneAtATime(search) : search();
  }

  private sqlFor<Row>(node: Node, select: Select<Row>): string {
    return selectSql(node, this.config.cluster === undefined ? [node] : this.live, select);
  }

  private attempts(nodes: number): number {
    return this.config.cluster === undefined ? 8 * (nodes + 1) : 1;
  }

  private mayBeAnotherNode(error: unknown, nodes: number): boolean {
    if (!(error instanceof SourceError) || error.silent || nodes < 2) return false;
    return error.code === undefined || hasCode(error, CODES.noSuchTable, CODES.noSuchColumn, CODES.notGranted);
  }

  /** An error about a table, a column or a grant means that the layouts are out of date. */
  private noting(error: unknown): unknown {
    if (hasCode(error, CODES.noSuchTable, CODES.noSuchColumn, CODES.notGranted)) this.layouts.clear();
    return error;
  }

  /** The rows that start with the node's name. */
  private async answerOf(id: string, sql: string, width: number, nodes: number): Promise<[RawRow, ...RawRow[]]> {
    const answer = await this.seek(nodes, async () => {
      const [first, ...rest] = (await this.connection.allFromNodes(sql, width)).filter((row) => row[0] === id);
      return first && ([first, ...rest] as [RawRow, ...RawRow[]]);
    });
    if (!answer) throw new SourceError(`node ${id} did not answer.`);
    return answer;
  }

  private async readHeartbeats(thorough: boolean): Promise<Heartbeat[]> {
    const heartbeats = new Map<string, Heartbeat>();
    const { sql, width } = heartbeatQuery(this.tableNames);
    const wanted = () => (thorough ? ANSWERS_WITHOUT_NEWS * heartbeats.size : 0);
    const breakStep = stepBreaker();
    for (let attempt = 1, sinceNews = 0; ; attempt++, sinceNews++) {
      try {
        for (const heartbeat of (await this.connection.allFromNodes(sql, width)).map(readHeartbeat)) {
          if (!heartbeats.has(heartbeat.facts.id)) sinceNews = 0;
          heartbeats.set(heartbeat.facts.id, heartbeat);
        }
      } catch (error) {
        // A balancer may keep sending some requests to a node that is down.
        const passing = error instanceof SourceError && error.code === undefined && !error.silent;
        if (
          error instanceof Asleep ||
          (heartbeats.size === 0 && (!passing || attempt >= Math.max(3, 2 * this.live.length)))
        )
          throw error;
        if (heartbeats.size === 0) continue;
        if (error instanceof SourceError && error.silent) break;
      }
      const allSeen = this.live.every(({ id }) => heartbeats.has(id));
      if (
        this.config.cluster !== undefined ||
        (sinceNews >= wanted() && (allSeen || sinceNews >= this.attempts(this.live.length)))
      )
        break;
      if (!allSeen || heartbeats.size > 1) await breakStep();
    }
    return [...heartbeats.values()];
  }

  private async layoutOf(heartbeat: Heartbeat, nodes: number): Promise<ColumnTypes> {
    const known = this.layouts.get(heartbeat.facts.id);
    // A grant on a table that was already visible changes nothing in the heartbeat.
    const awaitsGrant = heartbeat.tableFacts.some(([name]) => !known?.layout.has(name));
    const maxAge = awaitsGrant ? 12 * this.config.poll_interval : LAYOUT_MAX_AGE_MS;
    if (known?.of === heartbeat.layout && Date.now() - known.at < maxAge) return known.layout;
    const { sql, width } = columnsQuery(this.tableNames);
    const [answer] = await this.answerOf(heartbeat.facts.id, sql, width, nodes);
    const layout = readColumnTypes(answer);
    for (const [id, { at }] of this.layouts) if (Date.now() - at > LAYOUT_MAX_AGE_MS) this.layouts.delete(id);
    this.layouts.set(heartbeat.facts.id, { of: heartbeat.layout, at: Date.now(), layout });
    return layout;
  }
}

/**
 * Two agents that take turns at a round-robin balancer would each reach the same wrong node every time. So after a few
 * misses, one waits for about as long as its requests have taken.
 */
function stepBreaker(): () => Promise<void> {
  let misses = 0;
  let since = Date.now();
  return async () => {
    if (++misses > 2) await sleep(Math.random() * Math.min(MAX_STEP_MS, 2 * (Date.now() - since) + 2));
    since = Date.now();
  };
}
