import type { Outcome } from '../destinations/destination.js';
import { chunksOf, groupBy } from '../lists.js';
import type { RowStatus } from '../tail/types.js';
import type { PendingRecord } from './pending-record.js';
import type { RefusalEvidence } from './refusal-evidence.js';

/** How many single records are tried before a backend is taken to refuse everything. */
const PROBES = 8;

type Accepted = Extract<Outcome, { kind: 'accepted' }>;
export type Unanswered = Extract<Outcome, { kind: 'retry' | 'hold' }>;

export interface SplitOptions {
  send(records: PendingRecord[]): Promise<Outcome>;
  /** The status of each record of an accepted request. */
  statusesOf(records: PendingRecord[], outcome: Accepted): RowStatus[];
  evidence: RefusalEvidence;
  recordsPerRequest: number;
  /** Records share a request only if this is the same for them. */
  groupOf(record: PendingRecord): unknown;
}

export interface SplitResult {
  /** By the index of the record's row. A record that is still to be delivered has none. */
  statuses: (RowStatus | undefined)[];
  /** The backend's words for each record that it refused, by the same index. */
  reasons: Map<number, string>;
  /** The answer that ended the sending, if one did. */
  unanswered: Unanswered | undefined;
}

const halves = (records: PendingRecord[]) => chunksOf(records, Math.ceil(records.length / 2));

/** Sends some records of one signal. It splits a request that is too large, and narrows a refusal down to its record. */
export async function sendSplitting(records: PendingRecord[], options: SplitOptions): Promise<SplitResult> {
  const sender = new SplitSender(options);
  await sender.send(records);
  return sender.result;
}

class SplitSender {
  readonly result: SplitResult = { statuses: [], reasons: new Map(), unanswered: undefined };

  constructor(private readonly options: SplitOptions) {}

  async send(records: PendingRecord[]): Promise<void> {
    const refused: PendingRecord[][] = [];
    const { groupOf, recordsPerRequest } = this.options;
    for (const group of groupBy(records, groupOf).values())
      for (const chunk of chunksOf(group, recordsPerRequest)) await this.offer(chunk, refused);
    if (refused.length === 0 || !(await this.takesOthers(refused.flat()))) return;
    for (const chunk of refused) await this.isolate(chunk);
  }

  private waiting(records: PendingRecord[]): PendingRecord[] {
    return records.filter(({ index }) => !this.result.statuses[index]);
  }

  /** Adds to `refused` each request that the backend objects to. With `certain`, a lone record that is refused is set aside. */
  private async offer(records: PendingRecord[], refused: PendingRecord[][], certain = false): Promise<void> {
    const { result } = this;
    const { evidence } = this.options;
    if (result.unanswered) return;
    const othersAcceptedAfter = evidence.snapshot();
    const sentAt = evidence.now();
    const outcome = await this.options.send(records);
    if (outcome.kind === 'retry' || outcome.kind === 'hold') result.unanswered = outcome;
    else if (outcome.kind === 'accepted') {
      evidence.accepted(sentAt);
      this.options.statusesOf(records, outcome).forEach((status, i) => (result.statuses[records[i]!.index] = status));
    } else if (outcome.kind === 'too_large' && records.length > 1 && refused.length < PROBES) {
      for (const half of halves(records)) await this.offer(half, refused);
    } else {
      for (const { index } of records) result.reasons.set(index, outcome.message);
      const alone = records.length === 1 ? records[0]! : undefined;
      if (alone && (certain || othersAcceptedAfter(alone.identity))) result.statuses[alone.index] = 'set_aside';
      else if (alone) evidence.refused(alone.identity);
      refused.push(records);
    }
  }

  /** Whether the backend has accepted anything since it refused these, which makes a search among them worth its requests. */
  private async takesOthers(suspects: PendingRecord[]): Promise<boolean> {
    const { evidence } = this.options;
    const name = `from ${suspects[0]!.identity}`;
    if (suspects.length === 1 || evidence.othersAcceptedAfter(name)) return true;
    evidence.refused(name);
    // From the middle of each stretch, so that the first and the last record of a long list are left to the search.
    const spread = Array.from(
      { length: PROBES },
      (_, i) => suspects[Math.floor((suspects.length * (i + 0.5)) / PROBES)]!,
    );
    for (const probe of this.waiting([...new Set(spread)])) {
      await this.offer([probe], []);
      if (evidence.othersAcceptedAfter(name)) return true;
    }
    return false;
  }

  private async isolate(chunk: PendingRecord[]): Promise<void> {
    const { evidence } = this.options;
    const suspects = this.waiting(chunk);
    // One record goes last, so that its acceptance is evidence against a record at the end.
    if (suspects.length > 2) suspects.push(...suspects.splice(Math.ceil(suspects.length / 3), 1));
    if (chunk.length > 1) await this.bisect(suspects);

    const left = this.waiting(chunk);
    // If all the rest of a refused request has been accepted, the refusal was about the one record that is left.
    const isOnlyOne =
      left.length === 1 && chunk.length > 1 && chunk.every(({ index }) => this.result.statuses[index] !== 'set_aside');
    for (const record of left)
      if (isOnlyOne || evidence.othersAcceptedAfter(record.identity)) await this.offer([record], [], true);
  }

  private async bisect(records: PendingRecord[]): Promise<void> {
    for (const half of records.length > 0 ? halves(records) : []) {
      const refused: PendingRecord[][] = [];
      await this.offer(half, refused);
      for (const part of refused) if (part.length > 1) await this.bisect(part);
    }
  }
}
