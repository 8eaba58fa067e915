import type { Node } from '../clickhouse/node.js';
import type { SourceConfig } from '../config/schema.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { State } from '../state/state.js';
import type { StoredStream } from '../state/stream.js';

// Where a table's first run starts. All nodes share it, so that one which is met later is still read from the start.

const noteOf = (source: string, destination: string, table: string) => ({
  source,
  node: '',
  name: `origin ${table} ${destination}`,
});

export function markOrigin(state: State, config: SourceConfig, destination: string, table: string): void {
  const note = noteOf(config.name, destination, table);
  if (state.note(note) === undefined) state.saveNote(note, (Date.now() - config.backfill) / 1000);
}

/** Undefined if the agent has never run with this table and destination. */
export function openStream(
  state: State,
  config: SourceConfig,
  destination: string,
  node: Node,
  table: string,
): StoredStream | undefined {
  const marked = state.note<number>(noteOf(config.name, destination, table));
  if (marked === undefined) return undefined;
  // The mark is by the agent's clock, and the rows are stamped by the server's.
  const skew = node.now() - Date.now() / 1000;
  // Copied history older than the other nodes' summaries could not be recognised.
  const earliest = node.now() - Math.max(RETENTION_SECONDS, config.backfill / 1000);
  return state.openStream(
    { source: config.name, destination, node: node.id, table },
    Math.max(0, Math.floor(Math.max(marked + skew, earliest))),
  );
}
