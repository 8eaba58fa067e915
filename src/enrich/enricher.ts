import type { Node } from '../clickhouse/node.js';
import type { Source } from '../source/source.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import type { Context, MakeRecords, Records } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { errorFormats } from './error-format.js';
import { flushedInserts } from './flushed-inserts.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';
import { findMutations } from './mutation-statement.js';
import { planSteps } from './plan-steps.js';
import { serverNamesOf } from './server-names.js';
import { TraceContextResolver, type Resolved } from './trace-context.js';

type Row = ShippedRow & Stamped;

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

/** Turns one source's rows into records, after looking up what other tables say about them. */
export class Enricher {
  private readonly contexts: TraceContextResolver;

  constructor(private readonly source: Source) {
    this.contexts = new TraceContextResolver(source.server);
  }

  /** With `waitForContext`, a young row whose context may not have been flushed yet gets no records for now. */
  async recordMaker(
    node: Node,
    table: ShippedTable,
    rows: readonly Row[],
    waitForContext: boolean,
    isFinal = false,
  ): Promise<MakeRecords> {
    const scope = { node, nodes: this.source.nodes, settings: this.source.settingsOf(node), waitForContext, isFinal };
    const contexts = await this.contexts.of(table, rows, scope);
    await this.addMutations(table, rows, contexts, scope);
    await this.addFlushedInserts(table, rows, contexts, scope);
    await this.addPlans(table, rows, contexts, scope);
    const serverNames = await this.prepareMasking(table, rows, contexts, scope);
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

  private async addFlushedInserts(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    const flushes = table.flushOf ? picked(rows, contexts, table.flushOf) : [];
    if (flushes.length === 0) return;
    const inserts = await flushedInserts(this.source.server, this.contexts, flushes, scope);
    flushes.forEach(({ index }, i) => add(contexts, index, inserts[i]!));
  }

  /** Adds the format of each failure, and returns the server's names if any of the rows has a message to mask. */
  private async prepareMasking(table: ShippedTable, rows: readonly Row[], contexts: Resolved[], scope: LookupScope) {
    const { server } = this.source;
    const { config } = scope.settings;
    if (config.query_text === 'raw' || !table.hasMessage || !rows.some(table.hasMessage)) return undefined;
    const failures = picked(rows, contexts, (row) => table.failureOf?.(row));
    const formats = await errorFormats(server, failures, scope);
    formats.forEach((format, i) => format && add(contexts, failures[i]!.index, format === WAIT ? WAIT : { format }));
    return serverNamesOf(server, scope.node);
  }
}
