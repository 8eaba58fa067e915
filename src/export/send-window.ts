import type { Outcome } from '../destinations/destination.js';
import { USUAL_WINDOW_BYTES } from '../tail/page.js';
import type { Window } from '../tail/types.js';

/** About one slice of rows. */
const STEP_BYTES = 300_000;
const MAX_BYTES = 6_000_000;
/** A backend that answers sooner keeps the agent busy with the usual window. */
const FAR_MS = 50;
/** A backend or a link that takes this long is overloaded, and more requests would only come closer to their timeout. */
const SLOW_MS = 2000;
/** An agent this busy is itself what delays the answers, and more rows in flight would only cost it memory. */
const BUSY_SHARE = 0.8;

/**
 * How many bytes of rows may be on their way to a destination as one signal, from all sources together. As in TCP, it
 * doubles with each round trip while it is what holds the rows back, is halved when the backend pushes back, and then
 * grows slowly.
 */
export class SendWindow implements Window {
  maxBytes = USUAL_WINDOW_BYTES;
  bytesInFlight = 0;
  private halvedAt = -Infinity;
  /** From this size on it grows slowly. */
  private threshold = MAX_BYTES;

  /** Takes the outcome of each attempt, with the times of its start and its end, and the share of that time in which the agent was busy. */
  adjust(outcome: Outcome, sentAt: number, answeredAt: number, busyShare = 0): void {
    const tookMs = answeredAt - sentAt;
    if (outcome.kind === 'retry') this.halve(STEP_BYTES, sentAt, answeredAt);
    else if (tookMs >= SLOW_MS) this.halve(Math.min(this.maxBytes, USUAL_WINDOW_BYTES), sentAt, answeredAt);
    else if (outcome.kind !== 'accepted') return;
    else if (tookMs < FAR_MS && this.maxBytes >= USUAL_WINDOW_BYTES)
      this.maxBytes = Math.max(USUAL_WINDOW_BYTES, this.maxBytes - STEP_BYTES);
    else if (busyShare < BUSY_SHARE && this.bytesInFlight + 2 * STEP_BYTES > this.maxBytes) this.grow();
  }

  private grow(): void {
    // The slow step adds up to one slice in four round trips.
    const step = this.maxBytes < this.threshold ? STEP_BYTES : (STEP_BYTES * STEP_BYTES) / this.maxBytes / 4;
    this.maxBytes = Math.min(MAX_BYTES, this.maxBytes + step);
  }

  private halve(leastBytes: number, sentAt: number, answeredAt: number): void {
    // Requests that were in flight together have met the same overload, which counts once.
    if (sentAt < this.halvedAt) return;
    this.halvedAt = answeredAt;
    this.threshold = this.maxBytes = Math.max(leastBytes, this.maxBytes / 2);
  }
}
