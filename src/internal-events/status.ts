import { clock } from '../clock.js';
import { groupBy } from '../lists.js';
import type { NoteKey } from '../state/state.js';
import type { SetAsideRecords } from '../state/set-aside.js';
import type { StreamKey } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import type { Problem, Subject } from './monitor.js';

/** Streams that feed the usage metrics have this for a destination. A configured name cannot start with a bracket. */
export const USAGE = '(usage)';

/** Where a running agent leaves a source's problems for `chtail status`. */
export const problemsNote = (source: string): NoteKey => ({ source, node: '', name: 'problems' });

export interface StreamStatus extends StreamKey {
  /** The time of the newest acknowledged row, with its microseconds. */
  cursor: string | null;
  lag_seconds: number;
  /** Rows have been counted and not yet delivered. */
  waiting: boolean;
  /** The signal that is held and has a position of its own. The cursor is the other signal's, and the lag is the longer one. */
  held_signal: string | null;
  last_error: string | null;
  set_aside: number;
  set_aside_reason: string | null;
}

export function isoMicros(us: number): string {
  return new Date(Math.floor(us / 1000)).toISOString().replace('Z', `${String(us % 1000).padStart(3, '0')}Z`);
}

/** The table of a problem with a node's login, which concerns all of that node's tables. */
export const LOGIN = '(login)';

function covers({ table, ...rest }: Subject, key: StreamKey): boolean {
  const subject = { ...rest, table: table === LOGIN ? undefined : table };
  return (['source', 'node', 'table', 'destination'] as const).every(
    (field) => (subject[field] ?? key[field]) === key[field],
  );
}

/** Lag is how far back the stream is known to be complete. A quiet table that is being polled has none. */
function lagOf({ ledger, caughtUpAt = 0 }: StoredStream, now: number): number {
  const completeAt = Math.max(caughtUpAt, 1000 * Math.max(ledger.position.origin, ledger.position.newest));
  return Math.max(0, Math.round((now - completeAt) / 100) / 10);
}

export function setAsideStatusOf(
  records: SetAsideRecords,
): Pick<StreamStatus, keyof StreamKey | 'set_aside' | 'set_aside_reason'> {
  const { records: count, reason = null } = records.summary();
  return { ...records.key, set_aside: count, set_aside_reason: reason };
}

/** One for each stream, together with its catch-up stream if it has one. `signalsOf` gives the signals of a table. */
export function statusesOf(
  streams: readonly StoredStream[],
  problems: readonly Problem[],
  signalsOf: (table: string) => readonly string[],
  now = clock.wall(),
): StreamStatus[] {
  return [...groupBy(streams, ({ key }) => JSON.stringify(key)).values()].map((its) => {
    const { key, ledger, setAside } = its.find(({ signal }) => !signal) ?? its[0]!;
    const isAboutIt = ({ subject }: Problem) =>
      covers(subject, key) && (!subject.signal || signalsOf(key.table).includes(subject.signal));
    return {
      ...key,
      cursor: ledger.position.cursorUs > 0 ? isoMicros(ledger.position.cursorUs) : null,
      lag_seconds: Math.max(...its.map((stream) => lagOf(stream, now))),
      waiting: its.some((stream) => stream.ledger.undelivered.size > 0),
      held_signal: its.find(({ signal }) => signal)?.signal ?? null,
      last_error: problems.find(isAboutIt)?.message ?? null,
      ...setAsideStatusOf(setAside),
    };
  });
}
