import { uptime } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

/** All the time and chance that the agent's logic uses. A test replaces these to run it in virtual time. */
export const clock = {
  /** For waits and timeouts, in milliseconds. It goes on steadily when the machine's clock is set. */
  now: (): number => performance.timeOrigin + performance.now(),
  /** For times that are stored, shown or sent: milliseconds since the epoch. */
  wall: (): number => Date.now(),
  /** Seconds since the machine started. It is steady too, and stays comparable when the agent restarts. */
  uptime,
  /** Ends early, and without an error, when `signal` is aborted. */
  sleep: (ms: number, signal?: AbortSignal): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {}),
  random: (): number => Math.random(),
};
