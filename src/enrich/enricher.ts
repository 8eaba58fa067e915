import { unlessReadFails } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Source } from '../source/source.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import type { Context, MakeRecords, Records } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { dictionaryNames } from './dictionary-names.js';
import { errorFormats } from './error-format.js';
import { flushedInserts } from './flushed-inserts.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';
import { findMutations } from './mutation-statement.js';
import { planSteps } from './plan-steps.js';
import { RecentQueries } from './recent-queries.js';
import { serverNamesOf } from './server-names.js';
import { TraceContextResolver, type Resolved } from './trace-context.js';

type Row = ShippedRow & Stamped;

export interface TableRows {
  node: Node;
  table: ShippedTable;
  rows: readonly Row[];
}

/** What `pick` gives for the rows that are not waiting, each with the index and the second of its row. */
function picked<Item>(rows: readonly Row[], contexts: Resolved[], pick: (row: Row) => Item | undefined) {
  const items: (Item & { index: number; second: number })[] = [];
  rows.forEach((row, index) => {
    const item = contexts[index] === WAIT ? undefined : pick(row);
    if (item) items.push({ ...item, index, second: row.second });
  });
  return items;
}

function add(contexts: Resolved[], index: number, more: Context | typeof WAIT): void {
  const context = contexts[index]!;
  contexts[index] = context === WAIT || more === WAIT ? WAIT : { ...context, ...more };
}

const masksMessages = ({ hasMessage }: ShippedTable, rows: readonly Row[], { settings }: LookupScope): boolean =>
  settings.config.query_text !== 'raw' && hasMessage !== undefined && rows.some(hasMessage);

/** Turns one source's rows into records, after looking up what other tables say about them. */
export class Enricher {
  private readonly contexts: TraceContextResolver;
  private readonly prepared = new WeakMap<Row, Resolved>();

  /** Sources that share `recent` share its bound on memory. */
  constructor(
    private readonly source: Source,
    recent = new RecentQueries<Resolved>(),
  ) {
    this.contexts = new TraceContextResolver(source.server, recent);
  }

  /**
   * Does the lookups for several streams' rows at the same time, so that they share statements. Queries go first, because
   * the other rows then find theirs in memory. A lookup that fails is left to `recordMaker`.
   */
  async prepare(all: readonly TableRows[], waitForContext: boolean): Promise<void> {
    const prepareOne = async ({ node, table, rows }: TableRows) => {
      const contexts = await unlessReadFails(this.lookUp(table, rows, this.scopeOf(node, waitForContext)));
      contexts?.forEach((context, i) => this.prepared.set(rows[i]!, context));
    };
    const isQuery = ({ table }: TableRows) => table.relation === 'is a query';
    // A plan is looked up in a large table, for which no other row should wait.
    const quick = all.filter(({ table }) => !table.planOf);
    await Promise.all(quick.filter(isQuery).map(prepareOne));
    await Promise.all(quick.filter((each) => !isQuery(each)).map(prepareOne));
  }

  /** With `waitForContext`, a young row whose context may not have been flushed yet gets no records for now. */
  async recordMaker(
    node: Node,
    table: ShippedTable,
    rows: readonly Row[],
    waitForContext: boolean,
    isFinal = false,
  ): Promise<MakeRecords> {
    const scope = { ...this.scopeOf(node, waitForContext), isFinal };
    const contexts = rows.every((row) => this.prepared.has(row))
      ? rows.map((row) => this.prepared.get(row)!)
      : await this.lookUp(table, rows, scope);
    const serverNames = masksMessages(table, rows, scope)
      ? await serverNamesOf(this.source.server, node, this.source.nodes)
      : undefined;
    const settings = { ...scope.settings, host: node.host, serverNames };
    return () =>
      contexts.map((context, i) => (context === WAIT ? undefined : table.records(rows[i]!, context, settings)));
  }

  /** Makes the records at once, with whatever context has been flushed. */
  async recordsOf(node: Node, table: ShippedTable, rows: readonly Row[]): Promise<readonly Records[]> {
    return (await this.recordMaker(node, table, rows, false, true))() as readonly Records[];
  }

  private async addPlans(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    if (!table.planOf) return;
    const queries = picked(rows, contexts, table.planOf);
    const plans = await planSteps(this.source.server, queries, scope);
    plans.forEach((plan, i) => add(contexts, queries[i]!.index, plan === WAIT ? WAIT : { plan }));
  }

  private scopeOf(node: Node, waitForContext: boolean): LookupScope {
    return { node, nodes: this.source.nodes, settings: this.source.settingsOf(node), waitForContext };
  }

  private async lookUp(table: ShippedTable, rows: readonly Row[], scope: LookupScope): Promise<Resolved[]> {
    const contexts = await this.contexts.of(table, rows, scope);
    await this.addMutations(table, rows, contexts, scope);
    await this.addFlushedInserts(table, rows, contexts, scope);
    await this.addPlans(table, rows, contexts, scope);
    await this.addErrorFormats(table, rows, contexts, scope);
    await this.addDictionaries(table, rows, contexts, scope);
    return contexts;
  }

  private async addMutations(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    if (!table.mutatedPartOf) return;
    const parts = picked(rows, contexts, table.mutatedPartOf);
    const mutations = await findMutations(this.source.server, parts, scope);
    const statements = await this.contexts.ofStatements(
      mutations.map((mutation) => mutation?.statement),
      scope,
    );
    parts.forEach(({ index, second }, i) => {
      const [mutation, statement] = [mutations[i], statements[i]];
      if (!mutation) return;
      const waits = statement === WAIT || (!statement && mayWait(second * 1e6, scope));
      add(contexts, index, waits ? WAIT : { mutation: { id: mutation.id, statement } });
    });
  }

  private async addDictionaries(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    const lines = table.dictionaryOf ? picked(rows, contexts, table.dictionaryOf) : [];
    const names = await dictionaryNames(
      this.source.server,
      scope.node,
      lines.map(({ uuid }) => uuid),
    );
    for (const { index, uuid } of lines) add(contexts, index, { dictionary: names.get(uuid) });
  }

  private async addFlushedInserts(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    const flushes = table.flushOf ? picked(rows, contexts, table.flushOf) : [];
    if (flushes.length === 0) return;
    const inserts = await flushedInserts(this.source.server, this.contexts, flushes, scope);
    flushes.forEach(({ index }, i) => add(contexts, index, inserts[i]!));
  }

  private async addErrorFormats(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    if (!masksMessages(table, rows, scope)) return;
    const failures = picked(rows, contexts, (row) => table.failureOf?.(row));
    const formats = await errorFormats(this.source.server, failures, scope);
    formats.forEach((format, i) => format && add(contexts, failures[i]!.index, format === WAIT ? WAIT : { format }));
  }
}
