import type { Node } from '../clickhouse/node.js';
import type { Source } from '../source/source.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import type { MakeRecords, Records } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { WAIT } from './lookup-scope.js';
import { TraceContextResolver } from './trace-context.js';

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
    rows: readonly (ShippedRow & Stamped)[],
    waitForContext: boolean,
  ): Promise<MakeRecords> {
    const settings = { ...this.source.settingsOf(node), host: node.host };
    const contexts = await this.contexts.of(table, rows, { node, nodes: this.source.nodes, settings, waitForContext });
    return () =>
      contexts.map((context, i) => (context === WAIT ? undefined : table.records(rows[i]!, context, settings)));
  }

  /** For a caller that waits for no context. */
  async recordsOf(
    node: Node,
    table: ShippedTable,
    rows: readonly (ShippedRow & Stamped)[],
  ): Promise<readonly Records[]> {
    return (await this.recordMaker(node, table, rows, false))() as readonly Records[];
  }
}
