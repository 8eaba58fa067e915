import { clock } from '../clock.js';
import type { SourceConfig } from '../config/schema.js';
import { number, rowDecoder } from './columns.js';
import type { Chunk, Connection } from './connection.js';
import { detailsQuery, readDetails, toNode, type Heartbeat, type NodeDetails, type TableNames } from './describe.js';
import { CODES, hasCode, SourceError } from './errors.js';
import { ambiguousIdAdvice } from './heartbeat-history.js';
import { isolatingBatch } from './isolating-batch.js';
import { NodeSearch } from './node-search.js';
import type { Node } from './node.js';
import type { RawRow } from './parse-rows.js';
import { needsGuard, selectSql, type Select } from './select.js';
import { SharedStatement, type Question } from './shared-statement.js';
import { together, type Ask } from './together.js';

const DETAILS_MAX_AGE_MS = 600_000;
/** A statement takes no more questions once it is this long, which keeps it within max_query_size and max_ast_elements. */
const FULL_STATEMENT_LENGTH = 50_000;
/** The size that a row is taken to have where its answer is not streamed. */
const USUAL_ROW_BYTES = 600;

const NO_ROWS =
  'the server answered with no row at all. Check whether the login has the setting `offset` or `additional_result_filter`; `chtail grants` prints a login without them.';

const didNotAnswer = (id: string) => new SourceError(`node ${id} did not answer.`);

type Search = Pick<Select<never>, 'table' | 'where' | 'commonWhere'>;

/** The nodes behind a source, and reads that are certain of which node answered. */
export class Server {
  /** How many replicas the cluster is meant to have, as of the last discovery. Undefined without `cluster`. */
  clusterSize: number | undefined;
  /** The ids under which more than one server answered at the last discovery. Those servers are not read. */
  ambiguousIds: string[] = [];
  private live: Node[] = [];
  private readonly details = new Map<string, { layout: string; at: number; details: NodeDetails }>();
  private readonly askShared = isolatingBatch((questions) => this.send(questions));
  private readonly namedBatches = new Map<string, (question: Question) => Promise<unknown[][]>>();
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
      await this.detailsOf(heartbeat, heartbeats).then(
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

  /**
   * A small answer, whole. It rejects if the node does not answer. All that is asked at the same time, of any node and
   * by any caller, shares a statement.
   */
  async ask<Row>(node: Node, ...selects: [Select<Row>, ...Select<Row>[]]): Promise<Row[]> {
    return (await this.askEach(node, ...selects)).flat();
  }

  /** `ask` for selects that have different columns. */
  askEach<Rows extends unknown[]>(
    node: Node,
    ...selects: { [I in keyof Rows]: Select<Rows[I]> }
  ): Promise<{ [I in keyof Rows]: Rows[I][] }> {
    return this.askShared({ node, selects }) as Promise<{ [I in keyof Rows]: Rows[I][] }>;
  }

  /**
   * For a caller that handles failures itself. Its selects that are begun at the same time share a statement and fail as
   * one. Those of other nodes join them if they have the same `sharedAs`.
   */
  askingTogether(node: Node, sharedAs?: string): Ask {
    const batch = (sharedAs && this.namedBatches.get(sharedAs)) || together((all: Question[]) => this.send(all));
    if (sharedAs) this.namedBatches.set(sharedAs, batch);
    return (async (select: Select<unknown>) => (await batch({ node, selects: [select] }))[0]) as Ask;
  }

  async hasRow(node: Node, search: Search): Promise<boolean> {
    return (await this.ask(node, { ...search, columns: { found: number('1') }, rest: 'LIMIT 1' })).length > 0;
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

  /** Puts the questions in as few statements as the replicas allow, and returns an answer for each. */
  private send(questions: readonly Question[]): Promise<unknown[][]>[] {
    const open = new Map<string, SharedStatement>();
    const added = questions.map((question) => {
      const { node, selects } = question;
      const guarded = selects.some((select) => !this.streams(node, select));
      const audience = guarded || this.config.cluster === undefined ? `${node.id} ${guarded}` : 'every replica';
      if ((open.get(audience)?.length ?? Infinity) > FULL_STATEMENT_LENGTH)
        open.set(audience, guarded ? new SharedStatement([node], node) : new SharedStatement(this.replicasWith(node)));
      const statement = open.get(audience)!;
      return { node, statement, read: statement.add(question) };
    });
    const answers = new Map<SharedStatement, Promise<RawRow[]>>();
    return added.map(async ({ node, statement, read }) => {
      if (!answers.has(statement))
        answers.set(
          statement,
          this.answerOf(statement.nodeIds, statement.sql, SharedStatement.WIDTH, this.live.length),
        );
      return read(await answers.get(statement)!) ?? Promise.reject(didNotAnswer(node.id));
    });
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

  /** The rows of an answer in which at least one of these nodes has named itself, or none. */
  private async answerOf(ids: ReadonlySet<string>, sql: string, width: number, nodes: number): Promise<RawRow[]> {
    const answer = await this.untilFound(nodes, async () => {
      const rows = await this.connection.allFromNodes(sql, width);
      return rows.some(([id]) => ids.has(id as string)) ? rows : undefined;
    });
    return answer ?? [];
  }

  private async detailsOf(heartbeat: Heartbeat, all: readonly Heartbeat[]): Promise<NodeDetails> {
    const { id } = heartbeat.facts;
    const known = this.details.get(id);
    // A grant on a table that was already visible changes nothing in the heartbeat.
    const awaitsGrant = heartbeat.tableFacts.some(([name]) => !known?.details.columns.has(name));
    const maxAge = awaitsGrant ? 12 * this.config.poll_interval : DETAILS_MAX_AGE_MS;
    if (known?.layout === heartbeat.layout && clock.now() - known.at < maxAge) return known.details;
    const { sql, width } = detailsQuery(this.tableNames);
    const answer = await this.answerOf(new Set([id]), sql, width, all.length);
    if (answer.length === 0) throw didNotAnswer(id);
    for (const [other, { at }] of this.details) if (clock.now() - at > DETAILS_MAX_AGE_MS) this.details.delete(other);
    // In a cluster every replica has answered, so the others need not be asked.
    for (const { facts, layout } of all) {
      const row = answer.find(([named]) => named === facts.id);
      if (row) this.details.set(facts.id, { layout, at: clock.now(), details: readDetails(row) });
    }
    return this.details.get(id)!.details;
  }
}
