import type { Entry } from './types.js';

/** Enough to keep the agent busy while a request is compressed and answered. More would outlive V8's young generation. */
const SLICES_IN_FLIGHT = 3;

/** What became of some rows, ready for the ledger. */
export interface Answered {
  entries: Entry[];
  /** Runs inside the transaction that records the entries. */
  commit?: (() => void) | undefined;
}

/**
 * The rows that have been offered and not yet committed, which are all that a crash can repeat. They are sent a few
 * slices at a time, and committed together when there is no room for the next slice.
 */
export class Page {
  private readonly inFlight = new Set<Promise<void>>();
  private answered: Answered[] = [];
  private rowsInFlight = 0;
  private rowsAnswered = 0;
  private commitFailed = false;
  private thrown: { error: unknown } | undefined;

  constructor(
    private readonly maxRows: number,
    private readonly commit: (answered: Answered) => void,
  ) {}

  /** Resolves once `offer` has been started. Throws if an earlier one has failed. */
  async add(rows: number, offer: () => Promise<Answered>): Promise<void> {
    const mustWait = () => this.inFlight.size >= SLICES_IN_FLIGHT || this.rowsInFlight + rows > this.maxRows;
    while (this.inFlight.size > 0 && mustWait()) await Promise.race(this.inFlight);
    if (this.thrown) throw this.thrown.error;
    if (this.rowsAnswered + this.rowsInFlight + rows > this.maxRows) this.commitAnswered();

    this.rowsInFlight += rows;
    const sending: Promise<void> = offer()
      .then(
        (answered) => void (this.answered.push(answered), (this.rowsAnswered += rows)),
        (error: unknown) => this.fail(error),
      )
      .then(() => void (this.inFlight.delete(sending), (this.rowsInFlight -= rows)));
    this.inFlight.add(sending);
  }

  /** Records an error of the read or of an offer. The first one is kept. */
  fail(error: unknown): void {
    this.thrown ??= { error };
  }

  /** Waits for every answer, and returns what is left to commit, also after an offer has failed. */
  async close(): Promise<{ answered: Answered; thrown: { error: unknown } | undefined }> {
    await Promise.all(this.inFlight);
    // What a failed commit did outside the database must not be stored by a later one.
    return { answered: this.commitFailed ? { entries: [] } : this.take(), thrown: this.thrown };
  }

  private commitAnswered(): void {
    try {
      this.commit(this.take());
    } catch (error) {
      this.commitFailed = true;
      this.thrown = { error };
      throw error;
    }
  }

  private take(): Answered {
    const { answered } = this;
    this.answered = [];
    this.rowsAnswered = 0;
    const commits = answered.flatMap(({ commit }) => commit ?? []);
    return {
      entries: ([] as Entry[]).concat(...answered.map(({ entries }) => entries)),
      commit: commits.length > 0 ? () => commits.forEach((commit) => commit()) : undefined,
    };
  }
}
