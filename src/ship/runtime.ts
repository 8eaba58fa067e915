import type { Monitor } from '../monitor/monitor.js';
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

/** How often the costlier checks run: once a minute, or sooner where polls are frequent. */
export const slowTickMs = (pollIntervalMs: number): number => Math.min(60_000, 12 * pollIntervalMs);
