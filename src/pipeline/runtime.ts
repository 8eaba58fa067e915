import type { Monitor } from '../internal-events/monitor.js';
import type { State } from '../state/state.js';

/** What every part of a running agent shares. */
export interface Runtime {
  state: State;
  monitor: Monitor;
  stopping: AbortSignal;
  /** Ship what is visible now and wait for nothing. */
  once: boolean;
}

/** The longest wait between attempts at something that fails. */
export const MAX_BACKOFF_MS = 30_000;
