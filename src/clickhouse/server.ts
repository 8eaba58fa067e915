import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { SourceConfig } from '../config/schema.js';
import { rowDecoder } from './columns.js';
import { allRows, type Chunk, type Connection } from './connection.js';
import { COLUMNS, PULSE, readLayout, readPulse, toNode, type Layout, type Pulse } from './describe.js';
import { Asleep, CODES, hasCode, SourceError } from './errors.js';
import { NODE_ID, type Node } from './node.js';
import { NODE_COLUMN } from './own.js';
import type { RawRow } from './parse-rows.js';
import { aliasOf, selectSql, type Select } from './select.js';
import { literal } from './sql.js';

/** Behind a balancer that picks one of two nodes at random, this many answers miss one of them once in 4096 times. */
const ANSWERS_WITHOUT_NEWS = 12;
const MAX_STEP_MS = 250;
const LAYOUT_MAX_AGE_MS = 600_000;

/** The nodes behind a source, and reads that are certain of which node answered. */
export class Server {
  private live: Node[] = [];
  private readonly layouts = new Map<string, { of: string; at: number; layout: Layout }>();
  private clustersGranted = true;
  /** The URL has led to more than one node. */
  private balanced = false;
  private readonly oneAtATime = pLimit(1);

  constructor(
    readonly connection: Connection,
    private readonly config: Pick<SourceConfig, 'cluster' | 'poll_interval'>,
  ) {}

  /** The nodes that answer now. `thorough` looks harder for nodes that a balancer has not yet shown. */
  async discover(thorough: boolean): Promise<Node[]> {
    const pulses = await this.seeking(() => this.takePulses(thorough));
    this.balanced ||= this.config.cluster === undefined && pulses.length > 1;
    const nodes: Node[] = [];
    let failure: unknown;
    for (const pulse of pulses) {
      await this.layoutOf(pulse, pulses.length).then(
        (layout) => nodes.push(toNode(pulse, layout)),
        (error) => (failure = error),
      );
    }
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
    const { columns } = selects[0];
    const values = Object.keys(columns).map((name) => `ifNull(toString(${aliasOf(name)}), '')`);
    const union = selects.map((select) => this.sqlFor(node, select)).join(' UNION ALL ');
    const sql = `SELECT ${NODE_ID} AS ${NODE_COLUMN}, groupArray([${values.join(', ')}]) AS _rows FROM (${union})`;
    const [, rows] = await this.seeking(() => this.answerOf(node.id, sql, 2, this.live.length));
    return (rows as string[][]).map(rowDecoder(columns));
  }

  /** Streams rows that are known to exist. No rows at all means that another node answered, or that they are gone. */
  async *read<Row>(node: Node, select: Select<Row>): AsyncGenerator<{ rows: Row[]; bytes: number }> {
    const sql = this.sqlFor(node, select);
    const decode = rowDecoder(select.columns);
    const width = Object.keys(select.columns).length;
    const answer = await this.seeking(() => this.firstChunk(sql, width));
    if (!answer) return;
    try {
      for (let chunk = answer.first; !chunk.done; chunk = await answer.rest.next())
        yield { rows: chunk.value.rows.map(decode), bytes: chunk.value.bytes };
    } catch (error) {
      throw this.noting(error);
    } finally {
      await answer.rest.return(undefined);
    }
  }

  private async firstChunk(
    sql: string,
    width: number,
  ): Promise<{ first: IteratorResult<Chunk>; rest: AsyncGenerator<Chunk> } | undefined> {
    const breakStep = stepBreaker();
    for (let left = this.attempts(this.live.length) - 1; left >= 0; left--) {
      try {
        const rest = this.connection.onNodes(sql, width);
        const first = await rest.next();
        if (!first.done) return { first, rest };
      } catch (error) {
        if (left === 0 || !this.mayBeAnotherNode(error, this.live.length)) throw this.noting(error);
      }
      if (left > 0) await breakStep();
    }
    return undefined;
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

  private async answerOf(id: string, sql: string, width: number, nodes: number): Promise<RawRow> {
    let failure: unknown;
    const breakStep = stepBreaker();
    for (let attempt = 0; attempt < this.attempts(nodes); attempt++) {
      try {
        const answer = (await this.connection.allFromNodes(sql, width)).find((row) => row[0] === id);
        if (answer) return answer;
      } catch (error) {
        failure = error;
        if (!this.mayBeAnotherNode(error, nodes)) break;
      }
      await breakStep();
    }
    throw this.noting(failure) ?? new SourceError(`node ${id} did not answer.`);
  }

  private async takePulses(thorough: boolean): Promise<Pulse[]> {
    const pulses = new Map<string, Pulse>();
    const wanted = () => (thorough ? ANSWERS_WITHOUT_NEWS * pulses.size : 0);
    const breakStep = stepBreaker();
    for (let attempt = 1, sinceNews = 0; ; attempt++, sinceNews++) {
      try {
        for (const pulse of (await this.connection.allFromNodes(PULSE.sql, PULSE.width)).map(readPulse)) {
          if (!pulses.has(pulse.facts.id)) sinceNews = 0;
          pulses.set(pulse.facts.id, pulse);
        }
      } catch (error) {
        // A balancer may keep sending some requests to a node that is down.
        const passing = error instanceof SourceError && error.code === undefined && !error.silent;
        if (
          error instanceof Asleep ||
          (pulses.size === 0 && (!passing || attempt >= Math.max(3, 2 * this.live.length)))
        )
          throw error;
        if (pulses.size === 0) continue;
        if (error instanceof SourceError && error.silent) break;
      }
      const allSeen = this.live.every(({ id }) => pulses.has(id));
      if (
        this.config.cluster !== undefined ||
        (sinceNews >= wanted() && (allSeen || sinceNews >= this.attempts(this.live.length)))
      )
        break;
      if (!allSeen || pulses.size > 1) await breakStep();
    }
    return [...pulses.values()];
  }

  private async layoutOf(pulse: Pulse, nodes: number): Promise<Layout> {
    const known = this.layouts.get(pulse.facts.id);
    // A grant on a table that was already visible changes nothing in the pulse.
    const awaitsGrant = pulse.tableFacts.some(([name]) => !known?.layout.has(name));
    const maxAge = awaitsGrant ? 12 * this.config.poll_interval : LAYOUT_MAX_AGE_MS;
    if (known?.of === pulse.layout && Date.now() - known.at < maxAge) return known.layout;
    const layout = readLayout(
      await this.seeking(() => this.answerOf(pulse.facts.id, COLUMNS.sql, COLUMNS.width, nodes)),
    );
    for (const [id, { at }] of this.layouts) if (Date.now() - at > LAYOUT_MAX_AGE_MS) this.layouts.delete(id);
    this.layouts.set(pulse.facts.id, { of: pulse.layout, at: Date.now(), layout });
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
