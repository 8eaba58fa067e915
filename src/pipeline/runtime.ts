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

/** A single run waits between its attempts as if it polled this often. */
const SINGLE_RUN_STEP_MS = 200;

/** The step of the backoff of something that is polled every `intervalMs`. */
export const backoffStepMs = ({ once }: Runtime, intervalMs: number): number =>
  once ? SINGLE_RUN_STEP_MS : intervalMs;
