import type { Node } from '../clickhouse/node.js';
import type { Exporter } from '../export/exporter.js';
import type { ExportFailure } from '../export/signal-exporter.js';
import type { Monitor } from '../internal-events/monitor.js';
import type { Source } from '../source/source.js';
import type { NoteKey, State } from '../state/state.js';
import type { RowSignal } from '../state/stream-key.js';
import type { Records } from '../tables/table.js';

/** Where the records of a summary come from and go. A summary has no stream, and keeps its progress in a note. */
export interface SummaryRoute {
  source: Source;
  node: Node;
  exporter: Exporter;
  state: State;
  monitor: Monitor;
}

export const noteOf = ({ source, node, exporter }: SummaryRoute, name: string): NoteKey => ({
  source: source.name,
  node: node.id,
  name: `${name} ${exporter.destination.name}`,
});

/** A record that the backend objects to is set aside and counted under `table`, as a row's would be. */
export function sendSummary(
  { source, node, exporter, state }: SummaryRoute,
  table: string,
  records: readonly Records[],
  signal: RowSignal,
  timeUs?: number,
): ReturnType<Exporter['sendRecords']> {
  const setAside = state.setAsideOf({
    source: source.name,
    destination: exporter.destination.name,
    node: node.id,
    table,
  });
  return exporter.sendRecords(source.resourceOf(node, timeUs), records, { signals: [signal], setAside });
}

export type SummaryResult = ExportFailure | undefined;
