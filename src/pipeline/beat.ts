/** A timer may fire this much before its time by the clock. */
const EARLY_MS = 5;

/** Polls keep to the beat on which the agent started, so that a source's tasks fall together and share their statements. */
export function untilBeat(sinceStartMs: number, intervalMs: number): number {
  return (Math.floor((sinceStartMs + EARLY_MS) / intervalMs) + 1) * intervalMs - sinceStartMs;
}
