import type { NoteKey } from '../state/state.js';
import type { StoredStream, StreamKey } from '../state/stream.js';
import type { Problem, Subject } from './monitor.js';

/** Streams that feed the usage metrics have this for a destination. A configured name cannot start with a bracket. */
export const USAGE = '(usage)';

/** Where a running agent leaves a source's problems for `chtail status`. */
export const problemsNote = (source: string): NoteKey => ({ source, node: '', name: 'problems' });

export interface StreamStatus extends StreamKey {
  /** The time of the newest acknowledged row, with its microseconds. */
  cursor: string | null;
  lag_seconds: number;
  last_error: string | null;
  set_aside: number;
  set_aside_reason: string | null;
}

export function isoMicros(us: number): string {
  return new Date(Math.floor(us / 1000)).toISOString().replace('Z', `${String(us % 1000).padStart(3, '0')}Z`);
}

function covers(subject: Subject, key: StreamKey): boolean {
  return (['source', 'node', 'table', 'destination'] as const).every(
    (field) => (subject[field] ?? key[field]) === key[field],
  );
}

/** Lag is how far back the stream is known to be complete. A quiet table that is being polled has none. */
export function statusOf(stream: StoredStream, problems: readonly Problem[], now = Date.now()): StreamStatus {
  const { origin, cursorUs, newest } = stream.ledger.position;
  const completeAt = Math.max(stream.caughtUpAt ?? 0, 1000 * Math.max(origin, newest));
  const { records, reason } = stream.setAsideSummary();
  return {
    ...stream.key,
    cursor: cursorUs > 0 ? isoMicros(cursorUs) : null,
    lag_seconds: Math.max(0, Math.round((now - completeAt) / 100) / 10),
    last_error: problems.find(({ subject }) => covers(subject, stream.key))?.message ?? null,
    set_aside: records,
    set_aside_reason: reason ?? null,
  };
}
