import type { Node } from '../clickhouse/node.js';
import { clock } from '../clock.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { State } from '../state/state.js';
import type { RowSignal } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import type { TableRead } from '../tables/table.js';
import { KNOWN_NODE_NOTE, type KnownNode } from './known-node.js';
import { earliestOf } from './optional-grants.js';
import type { Source } from './source.js';

// Where a table's first run starts. All nodes share it, so that one which is met later is still read from the start.

const noteOf = (source: string, destination: string, table: string) => ({
  source,
  node: '',
  name: `origin ${table} ${destination}`,
});

const resetNoteOf = (source: string, node: string) => ({ source, node, name: 'reset at' });

export function markOrigin(state: State, { config }: Source, destination: string, table: string): void {
  const note = noteOf(config.name, destination, table);
  if (state.note(note) === undefined) state.saveNote(note, (clock.wall() - config.backfill) / 1000);
}

export const hasOrigin = (state: State, { config }: Source, destination: string, table: string): boolean =>
  state.note(noteOf(config.name, destination, table)) !== undefined;

/** Makes this one node start again from `backfill`, while the others keep the start that they share. */
export function markReset(state: State, source: string, node: string): void {
  state.saveNote(resetNoteOf(source, node), clock.wall() / 1000);
}

export interface StreamAddress {
  destination: string;
  node: Node;
  table: Pick<TableRead<unknown>, 'name' | 'filters'>;
  /** For the catch-up stream of this signal. */
  signal?: RowSignal | undefined;
}

/** Undefined if the agent has never run with this table and destination. */
export function openStream(
  state: State,
  source: Source,
  { destination, node, table, signal }: StreamAddress,
): StoredStream | undefined {
  const { name, backfill } = source.config;
  const key = { source: name, destination, node: node.id, table: table.name };
  const marked = state.note<number>(noteOf(name, destination, table.name));
  if (marked === undefined) return undefined;
  const existing = state.findStream(key, signal);
  if (existing) return existing;

  const resetAt = state.note<number>(resetNoteOf(name, node.id));
  // The mark is by the agent's clock, and the rows are stamped by the server's. The agent's may be put right before a later
  // node or table appears, so the mark is also kept as it was by the server's clock at the first contact.
  const skew = node.now() - clock.wall() / 1000;
  const firstContact = noteOf(name, destination, `by the server's clock ${table.name}`);
  if (state.note(firstContact) === undefined) state.saveNote(firstContact, marked + skew);
  const start = Math.max(
    Math.min(marked + skew, state.note<number>(firstContact)!),
    (resetAt ?? 0) + skew - backfill / 1000,
  );
  // Copied history older than the other nodes' summaries could not be recognised.
  const recognised = node.now() - Math.max(RETENTION_SECONDS, backfill / 1000);
  const earliest = Math.max(recognised, earliestOf(state, source.config, node, table.name));
  return state.transaction(() => {
    const predecessor = resetAt === undefined ? predecessorOf(state, key, node) : undefined;
    const stream = state.openStream(key, Math.max(0, Math.floor(Math.max(start, earliest))), signal);
    if (predecessor) stream.inheritFilters(predecessor, table.filters(source.settingsOf(node)));
    return stream;
  });
}

/** The stream whose rows a new node most likely has: that of the same data under an earlier name, or else of any other node. */
function predecessorOf(state: State, key: StoredStream['key'], node: Node): StoredStream | undefined {
  const others = state
    .streams(key)
    .filter((stream) => stream.key.table === key.table && stream.key.node !== key.node && stream.epochs.length > 0);
  const known = state.notes<KnownNode>(key.source, KNOWN_NODE_NOTE);
  const uuids = [...(node.tables.get('query_log')?.uuids.values() ?? [])];
  const hasSameData = (stream: StoredStream) => Number(uuids.includes(known.get(stream.key.node)?.data ?? ''));
  return others.sort(
    (a, b) => hasSameData(b) - hasSameData(a) || b.ledger.position.newest - a.ledger.position.newest,
  )[0];
}
