import type { SourceConfig } from '../config/schema.js';
import { groupBy } from '../lists.js';
import { number, rowDecoder, text, type Column } from './columns.js';
import type { Chunk, Connection } from './connection.js';
import { detailsQuery, readDetails, toNode, type Heartbeat, type NodeDetails, type TableNames } from './describe.js';
import { CODES, hasCode, SourceError } from './errors.js';
import { ambiguousIdAdvice } from './heartbeat-history.js';
import { NodeSearch } from './node-search.js';
import { NODE_ID, type Node } from './node.js';
import { NODE_COLUMN } from './own.js';
import type { RawRow } from './parse-rows.js';
import { aliasOf, needsGuard, onlyOn, selectSql, type Select } from './select.js';
import { literal } from './sql.js';
import { together, type Ask } from './together.js';

const DETAILS_MAX_AGE_MS = 600_000;
/** The size that a row is taken to have where its answer is not streamed. */
const USUAL_ROW_BYTES = 600;

const NO_ROWS =
  'the server answered with no row at all. Check whether the login has the setting `offset` or `additional_result_filter`; `chtail grants` prints a login without them.';

type Search = Pick<Select<never>, 'table' | 'where'>;

/** The nodes behind a source, and reads that are certain of which node answered. */
export class Server {
  /** How many replicas the cluster is meant to have, as of the last discovery. Undefined without `cluster`. */
  clusterSize: number | undefined;
  /** The ids under which more than one server answered at the last discovery. Those servers are not read. */
  ambiguousIds: string[] = [];
  private live: Node[] = [];
  private readonly details = new Map<string, { layout: string; at: number; details: NodeDetails }>();
  private readonly searchers = new WeakMap<Node, (search: Search) => Promise<boolean>>();
  private readonly search: NodeSearch;

  constructor(
    readonly connection: Connection,
    private readonly config: Pick<SourceConfig, 'cluster' | 'poll_interval'>,
    private readonly tableNames: TableNames,
  ) {
    this.search = new NodeSearch(connection, config.cluster !== undefined, tableNames);
  }

  /** The nodes that answer now. `thorough` looks harder for nodes that a balancer has not yet shown. */
  async discover(thorough: boolean): Promise<Node[]> {
    const heartbeats = await this.search.heartbeats(
      this.live.map(({ id }) => id),
      thorough,
    );
    this.clusterSize = Math.max(0, ...heartbeats.map(({ replicas }) => replicas)) || undefined;
    this.ambiguousIds = heartbeats.map(({ facts }) => facts.id).filter((id) => this.search.history.isAmbiguous(id));
    const nodes: Node[] = [];
    let failure: unknown = new SourceError(this.ambiguousIds.map(ambiguousIdAdvice)[0] ?? NO_ROWS);
    for (const heartbeat of heartbeats.filter(({ facts }) => !this.ambiguousIds.includes(facts.id))) {
      await this.detailsOf(heartbeat, heartbeats.length).then(
        (details) => nodes.push(toNode(heartbeat, details, this.tableNames)),
        (error) => (failure = error),
      );
    }
    // A search that a shutdown has cut short says nothing about the nodes that it did not reach.
    if (this.connection.closed) throw new SourceError('stopped');
    if (nodes.length === 0) throw failure;
    this.live = nodes.sort((a, b) => a.id.localeCompare(b.id));
    return this.live;
  }

  /** Makes the next discovery ask again for each node's columns, grants and settings. */
  forgetDetails(): void {
    this.details.clear();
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

  /** Whether `read` streams these rows. Where it does not, the server holds all of them in memory at once. */
  streams<Row>(node: Node, select: Select<Row>): boolean {
    return !needsGuard(node, this.replicasWith(node), select);
  }

  /** Reads rows that are known to exist. No rows at all means that another node answered, or that they are gone. */
  async *read<Row>(node: Node, select: Select<Row>): AsyncGenerator<{ rows: Row[]; bytes: number }> {
    if (!this.streams(node, select)) {
      const rows = await this.ask(node, select);
      if (rows.length > 0) yield { rows, bytes: rows.length * USUAL_ROW_BYTES };
      return;
    }
    const sql = selectSql(node, this.replicasWith(node), select);
    const decode = rowDecoder(select.columns);
    const width = Object.keys(select.columns).length;
    const answer = await this.untilFound(this.live.length, async () => {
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
    const guarded = selects.some((select) => !this.streams(node, select));
    const replicas = guarded ? [node] : this.replicasWith(node);
    const parts = selects.map((select, i) => {
      const cells = Object.keys(select.columns).map((name) => `ifNull(toString(${aliasOf(name)}), '')`);
      return `SELECT [${cells.join(', ')}, '${i}'] AS _cells FROM (${selectSql(node, replicas, select)})`;
    });
    const from = `FROM (${parts.join(' UNION ALL ')})`;
    const all = guarded
      ? `${onlyOn(node, `SELECT groupArray(_cells) ${from}`)} AS _rows`
      : `groupArray(_cells) AS _rows ${from}`;
    const [answer] = await this.answerOf(node.id, `SELECT ${NODE_ID} AS ${NODE_COLUMN}, ${all}`, 2, this.live.length);
    const rows = groupBy(answer[1] as string[][], (cells) => Number(cells.at(-1)));
    return selects.map(({ columns }, i) => rows.get(i)?.map(rowDecoder(columns)) ?? []);
  }

  /** Without the aggregation of `askAll`, which would add a quarter to the cost. A row of its own names the node. */
  private async searchAll(node: Node, searches: readonly Search[]): Promise<boolean[]> {
    const selects = searches.map((search, i) => {
      const columns: Record<string, Column<unknown>> = { node: text(literal(node.id)), search: number(String(i + 1)) };
      return { ...search, columns, rest: 'LIMIT 1' };
    });
    if (selects.some((select) => !this.streams(node, select)))
      return (await this.askAll(node, selects)).map((rows) => rows.length > 0);
    const parts = selects.map((select) => ` UNION ALL (${selectSql(node, this.replicasWith(node), select)})`);
    const sql = `SELECT ${NODE_ID} AS ${NODE_COLUMN}, 0 AS _search${parts.join('')}`;
    const found = await this.answerOf(node.id, sql, 2, this.live.length);
    return searches.map((_, i) => found.some(([, search]) => Number(search) === i + 1));
  }

  /** The nodes that analyse a statement which is meant for `node`. */
  private replicasWith(node: Node): Node[] {
    return this.config.cluster === undefined ? [node] : this.live;
  }

  private untilFound<Found>(nodes: number, request: () => Promise<Found | undefined>): Promise<Found | undefined> {
    return this.search.untilFound(nodes, request).catch((error: unknown) => Promise.reject(this.noting(error)));
  }

  /** An error about a table, a column or a grant means that what is known of the nodes is out of date. */
  private noting(error: unknown): unknown {
    if (hasCode(error, CODES.noSuchTable, CODES.noSuchColumn, CODES.notGranted)) this.forgetDetails();
    return error;
  }

  /** The rows that start with the node's name. */
  private async answerOf(id: string, sql: string, width: number, nodes: number): Promise<[RawRow, ...RawRow[]]> {
    const answer = await this.untilFound(nodes, async () => {
      const [first, ...rest] = (await this.connection.allFromNodes(sql, width)).filter((row) => row[0] === id);
      return first && ([first, ...rest] as [RawRow, ...RawRow[]]);
    });
    if (!answer) throw new SourceError(`node ${id} did not answer.`);
    return answer;
  }

  private async detailsOf(heartbeat: Heartbeat, nodes: number): Promise<NodeDetails> {
    const known = this.details.get(heartbeat.facts.id);
    // A grant on a table that was already visible changes nothing in the heartbeat.
    const awaitsGrant = heartbeat.tableFacts.some(([name]) => !known?.details.columns.has(name));
    const maxAge = awaitsGrant ? 12 * this.config.poll_interval : DETAILS_MAX_AGE_MS;
    if (known?.layout === heartbeat.layout && Date.now() - known.at < maxAge) return known.details;
    const { sql, width } = detailsQuery(this.tableNames);
    const details = readDetails((await this.answerOf(heartbeat.facts.id, sql, width, nodes))[0]);
    for (const [id, { at }] of this.details) if (Date.now() - at > DETAILS_MAX_AGE_MS) this.details.delete(id);
    this.details.set(heartbeat.facts.id, { layout: heartbeat.layout, at: Date.now(), details });
    return details;
  }
}
