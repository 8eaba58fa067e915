const MAX_REMEMBERED = 4096;

/**
 * Tells a record that the backend will not take from a backend that takes nothing. Only the order of its answers can:
 * a record is at fault if the backend accepted another one between two refusals of it.
 */
export class RefusalEvidence {
  /** Rises with every request and every refusal, so that they can be put in order. */
  private clock = 0;
  /** When the latest request that has been accepted was sent. */
  private acceptedFrom = 0;
  private readonly refusedAt = new Map<string, number>();

  /** The present moment, for `accepted` and `acceptedSince`. */
  now(): number {
    return ++this.clock;
  }

  accepted(sentAt: number): void {
    this.acceptedFrom = Math.max(this.acceptedFrom, sentAt);
  }

  acceptedSince(moment: number): boolean {
    return this.acceptedFrom > moment;
  }

  /** Only the first refusal is kept. */
  refused(name: string): void {
    if (this.refusedAt.size >= MAX_REMEMBERED) this.refusedAt.delete(this.refusedAt.keys().next().value!);
    if (!this.refusedAt.has(name)) this.refusedAt.set(name, this.now());
  }

  /** Whether a request that was sent after this one's refusal has been accepted. */
  othersAcceptedAfter(name: string): boolean {
    return this.acceptedSince(this.refusedAt.get(name) ?? Infinity);
  }

  /** Lets a question be put for this very moment, although its answer is needed only after a request. */
  snapshot(): (name: string) => boolean {
    const { acceptedFrom } = this;
    return (name) => acceptedFrom > (this.refusedAt.get(name) ?? Infinity);
  }
}
