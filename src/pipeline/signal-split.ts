import type { State } from '../state/state.js';
import { ROW_SIGNALS, type RowSignal, type StreamKey } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import { signalsOf } from '../tables/index.js';

// A row's span and log share one position, so that the row is read once. While the destination takes only one of the two
// signals, the other gets a copy of each position, in a catch-up stream. The copies go when they have drawn level.

type Pair = [ordinary: StoredStream | undefined, catchUp: StoredStream | undefined];
type Route = Pick<StreamKey, 'source' | 'destination'>;

/** Whether a table has a stream for each signal while they are split. */
export const givesBothSignals = (table: string): boolean =>
  ROW_SIGNALS.every((signal) => signalsOf(table).includes(signal));

/** The signal that has catch-up streams, if one has. */
export const splitSignalOf = (state: State, route: Route): RowSignal | undefined =>
  state.streams(route).find(({ signal }) => signal)?.signal;

/** All of a route's streams are split at once, so that each signal still arrives in the order of its times. */
export function splitStreams(state: State, route: Route, signal: RowSignal): void {
  state.transaction(() => {
    for (const stream of state.streams(route)) if (givesBothSignals(stream.key.table)) stream.fork(signal);
  });
}

function pairsOf(state: State, route: Route, signal: RowSignal): Pair[] {
  const keys = new Map(state.streams(route).map(({ key }) => [`${key.node} ${key.table}`, key]));
  return [...keys.values()]
    .filter(({ table }) => givesBothSignals(table))
    .map((key) => [state.findStream(key), state.findStream(key, signal)]);
}

const isLevel = ([ordinary, catchUp]: Pair): boolean =>
  Boolean(ordinary && catchUp && ordinary.ledger.isLevelWith(catchUp.ledger));

/** Whether each catch-up stream that `isPolled` has delivered just the rows that its ordinary stream has. */
export const haveDrawnLevel = (
  state: State,
  route: Route,
  signal: RowSignal,
  isPolled: (key: StreamKey) => boolean,
): boolean => pairsOf(state, route, signal).every((pair) => isLevel(pair) || !isPolled((pair[0] ?? pair[1])!.key));

/** Ends the split. A pair that is not level, because it is no longer polled, keeps the position that is behind. */
export function rejoinStreams(state: State, route: Route, signal: RowSignal): void {
  state.transaction(() => {
    for (const pair of pairsOf(state, route, signal)) {
      const [ordinary, catchUp] = pair;
      if (!ordinary || !catchUp) {
        (ordinary ?? catchUp)!.remove();
        continue;
      }
      const isBehind = !isLevel(pair) && catchUp.ledger.position.cursorUs <= ordinary.ledger.position.cursorUs;
      const [kept, dropped] = isBehind ? [catchUp, ordinary] : [ordinary, catchUp];
      kept.ledger.absorb(dropped.ledger);
      // What either has sent of a row that is not yet in the ledger must not be sent again.
      for (const answer of dropped.answers()) kept.saveAnswer(answer);
      dropped.remove();
      kept.promote();
    }
  });
}

/** Ends the split when the config has dropped a signal. The position of the signal that is `kept` stays. */
export function keepOneSignal(state: State, route: Route, signal: RowSignal, kept: RowSignal | undefined): void {
  state.transaction(() => {
    for (const [ordinary, catchUp] of pairsOf(state, route, signal)) {
      (kept === signal ? ordinary : catchUp)?.remove();
      if (kept === signal) catchUp?.promote();
    }
  });
}
