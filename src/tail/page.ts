import type { Entry, Window } from './types.js';

/** Three slices, which keep the agent busy while a request is compressed and a near backend answers it. */
export const USUAL_WINDOW_BYTES = 1_000_000;

const SAMPLED_ROWS = 16;
const NUMBER_BYTES = 6;

/** About how many bytes of text and numbers a slice holds. A slice of large rows has so few that each is looked at. */
function bytesOf(rows: readonly object[]): number {
  const step = Math.ceil(rows.length / SAMPLED_ROWS);
  let [bytes, sampled] = [0, 0];
  for (let i = 0; i < rows.length; i += step, sampled++) {
    const row = rows[i] as Record<string, unknown>;
    for (const name in row) {
      const value = row[name];
      bytes += typeof value === 'string' ? value.length : NUMBER_BYTES;
    }
  }
  return sampled && Math.round((bytes * rows.length) / sampled);
}

/** What became of some rows, ready for the ledger. */
export interface Answered {
  entries: Entry[];
  /** Runs inside the transaction that records the entries. */
  commit?: (() => void) | undefined;
}

/**
 * The rows that have been offered and not yet committed, which are all that a crash can repeat. As many slices are
 * in flight as the windows allow, and at least one. They are committed together when the page has no room for the next.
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
    private readonly windows: readonly Window[] = [{ maxBytes: USUAL_WINDOW_BYTES, bytesInFlight: 0 }],
  ) {}

  /** Resolves once `offer` has been started. Throws if an earlier one has failed. */
  async add(slice: readonly object[], offer: () => Promise<Answered>): Promise<void> {
    const [rows, bytes] = [slice.length, bytesOf(slice)];
    const mustWait = () =>
      this.rowsInFlight + rows > this.maxRows ||
      this.windows.some(({ bytesInFlight, maxBytes }) => bytesInFlight + bytes > maxBytes);
    while (this.inFlight.size > 0 && mustWait()) await Promise.race(this.inFlight);
    if (this.thrown) throw this.thrown.error;
    if (this.rowsAnswered + this.rowsInFlight + rows > this.maxRows) this.commitAnswered();

    this.countInFlight(rows, bytes);
    const sending: Promise<void> = offer()
      .then(
        (answered) => void (this.answered.push(answered), (this.rowsAnswered += rows)),
        (error: unknown) => this.fail(error),
      )
      .then(() => void (this.inFlight.delete(sending), this.countInFlight(-rows, -bytes)));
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

  private countInFlight(rows: number, bytes: number): void {
    this.rowsInFlight += rows;
    for (const window of this.windows) window.bytesInFlight += bytes;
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
