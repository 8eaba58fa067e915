/** At most this many polls in one interval. */
const MOST_POLLS = 5;
const NEGLIGIBLE_MS = 500;
const REMEMBERED_INTERVALS = 4;

/**
 * When to poll next. A row waits for a poll and then for the rows ahead of it, so while sending takes a noticeable part
 * of the interval, polls come that much sooner. Those that find nothing cost the server one small query.
 */
export class PollInterval {
  private busy: { endedAt: number; tookMs: number }[] = [];

  constructor(private readonly intervalMs: number) {}

  /** A poll has delivered rows. */
  delivered(startedAt: number, endedAt: number): void {
    this.busy.push({ endedAt, tookMs: endedAt - startedAt });
  }

  /** From the start of one poll to the start of the next. */
  periodMs(now: number): number {
    const { intervalMs } = this;
    this.busy = this.busy.filter(({ endedAt }) => now - endedAt < REMEMBERED_INTERVALS * intervalMs);
    const longest = Math.max(0, ...this.busy.map(({ tookMs }) => tookMs));
    return longest < NEGLIGIBLE_MS ? intervalMs : Math.max(intervalMs / MOST_POLLS, intervalMs - longest);
  }
}

/** A timer may fire this much before its time by the clock. */
const EARLY_MS = 5;

/** Polls keep to the beat on which the agent started, so that a source's tasks fall together and share one heartbeat. */
export function untilBeat(sinceStartMs: number, intervalMs: number): number {
  return (Math.floor((sinceStartMs + EARLY_MS) / intervalMs) + 1) * intervalMs - sinceStartMs;
}
