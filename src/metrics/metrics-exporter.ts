import type { Outcome } from '../destinations/destination.js';
import type { RetrySender } from '../export/retry-sender.js';
import type { Subject } from '../internal-events/monitor.js';
import { chunksOf } from '../lists.js';
import type { Runtime } from '../pipeline/runtime.js';
import type { Attributes, Batch, Metric } from '../signals/records.js';
import { adoptHistory, advance, markDelivered, toDelta, type Baseline } from './delta.js';
import { zerosFor } from './first-zeros.js';

/** Points are sent again until this share of the backend's age limit has passed. */
const RESEND_AGE_SHARE = 0.8;

/** Cumulative metrics of one resource at one time. */
export interface Snapshot {
  /** The node whose notes hold the baseline. */
  node: string;
  resource: Attributes;
  timeUs: number;
  metrics: Metric[];
}

interface DeltaState extends Baseline {
  /** Sums sent without an answer. They go again as they were, so that a backend which did store them overwrites them. */
  unanswered?: Pick<Snapshot, 'timeUs' | 'metrics'> | undefined;
}

/** Sends some of a snapshot's cumulative metrics, in one request. */
type Request = (metrics: Metric[]) => Promise<Outcome>;

function halves(metrics: Metric[]): Metric[][] {
  if (metrics.length > 1) return chunksOf(metrics, Math.ceil(metrics.length / 2));
  const { points } = metrics[0]!;
  return points.length < 2
    ? []
    : chunksOf<unknown>(points, Math.ceil(points.length / 2)).map((some) => [
        { ...metrics[0], points: some } as Metric,
      ]);
}

const mayBeStored = (outcome: Outcome) =>
  outcome.kind === 'accepted' || (outcome.kind === 'retry' && !outcome.notStored);

const ofKind = (metrics: Metric[], ...kinds: Metric['kind'][]) => metrics.filter(({ kind }) => kinds.includes(kind));

/** Ends the sending of a round of snapshots: the destination takes nothing for now. */
class DestinationError extends Error {}

/** Sends one source's metrics to one destination. Nothing queues: sums catch up with the next snapshot. */
export class MetricsExporter {
  private readonly subject: Subject;
  private sending: Promise<boolean> | undefined;

  constructor(
    private readonly sender: RetrySender,
    source: string,
    private readonly group: string,
    private readonly runtime: Runtime,
  ) {
    this.subject = { source, destination: sender.destination.name, table: group };
  }

  /** Whether all was delivered. Snapshots that come while earlier ones are still being sent are skipped. */
  publish(snapshots: Snapshot[]): Promise<boolean> {
    this.sending ??= this.sendAll(snapshots).finally(() => (this.sending = undefined));
    return this.sending;
  }

  async idle(): Promise<void> {
    await this.sending;
  }

  private async sendAll(snapshots: Snapshot[]): Promise<boolean> {
    const { monitor } = this.runtime;
    const isDelta = this.sender.destination.temporality === 'delta';
    try {
      let whole = true;
      for (const snapshot of snapshots)
        whole = (await (isDelta ? this.sendDelta(snapshot) : this.sendCumulative(snapshot))) && whole;
      if (whole) monitor.recover(this.subject);
      return whole;
    } catch (error) {
      if (!(error instanceof DestinationError)) throw error;
      if (!this.sender.isStopping)
        monitor.fail(this.subject, `destination ${this.subject.destination}: ${error.message}`);
      return false;
    }
  }

  private async sendCumulative({ node, resource, timeUs, metrics }: Snapshot): Promise<boolean> {
    const { state } = this.runtime;
    const note = this.noteOf('cumulative', node);
    const sendAndMark = async (some: Metric[]) => {
      const accepted = await this.inParts(some, (part) => this.sendRetrying(this.batchOf(resource, part)));
      state.saveNote(note, timeUs);
      return accepted;
    };
    // A backend may refuse a whole request for a zero that is out of order, so zeros go in a request of their own.
    const zeros = zerosFor(metrics, state.note<number>(note) ?? timeUs);
    if (zeros.length > 0) {
      await sendAndMark(zeros).catch((error: unknown) => {
        if (!(error instanceof DestinationError)) throw error;
      });
    }
    return sendAndMark(metrics);
  }

  private async sendDelta({ node, resource, timeUs, metrics }: Snapshot): Promise<boolean> {
    const { state } = this.runtime;
    const note = this.noteOf('delta', node);
    const delta = state.note<DeltaState>(note) ?? { sinceUs: timeUs, series: {} };
    const save = () => state.saveNote(note, delta);
    const deltasOf = (part: Metric[]) =>
      this.batchOf(
        resource,
        part.map((metric) => toDelta(metric, delta)),
      );
    adoptHistory(delta, metrics);

    const maxAgeUs = RESEND_AGE_SHARE * 1000 * (this.sender.destination.maxAgeMs?.metrics ?? Infinity);
    const earlier = delta.unanswered && timeUs - delta.unanswered.timeUs < maxAgeUs ? [delta.unanswered] : [];
    let whole = true;
    for (const round of [...earlier, { timeUs, metrics }]) {
      // Stored first, so that it is also sent again as it was after a crash.
      delta.unanswered = { timeUs: round.timeUs, metrics: ofKind(round.metrics, 'sum') };
      save();
      try {
        whole = await this.inParts(ofKind(round.metrics, 'sum', 'gauge'), async (part) => {
          const outcome = await this.sendRetrying(deltasOf(part));
          if (outcome.kind === 'accepted') advance(delta, part);
          return outcome;
        });
        delta.unanswered = undefined;
      } finally {
        save();
      }
    }

    // Datadog adds a distribution that is sent again. They go last, so that an outage is met before any is put at risk.
    const histogramsSent = await this.inParts(ofKind(metrics, 'histogram'), async (part) => {
      const batch = deltasOf(part);
      const before = { ...delta.series };
      advance(delta, part);
      if (batch.records.length === 0) return { kind: 'accepted' };
      // Stored first, so that it is not sent again after a crash either.
      save();
      const outcome = await this.sender.sendOnce(batch);
      if (!mayBeStored(outcome)) {
        delta.series = before;
        save();
      } else if (outcome.kind === 'retry') {
        this.runtime.monitor.warn(
          this.subject,
          `one interval of clickhouse.query.duration may be missing. It is not sent again, because the backend may have stored it and would count it twice: ${outcome.message}`,
        );
      }
      return outcome;
    });
    if (whole && histogramsSent) markDelivered(delta, timeUs, metrics);
    save();
    return whole && histogramsSent;
  }

  private noteOf(temporality: string, node: string) {
    return { source: this.subject.source, node, name: `${temporality} ${this.group} ${this.subject.destination}` };
  }

  private batchOf(resource: Attributes, metrics: Metric[]): Batch {
    const records = metrics.filter(({ points }) => points.length > 0);
    return { signal: 'metrics', resource, records, temporality: this.sender.destination.temporality };
  }

  private async sendRetrying(batch: Batch): Promise<Outcome> {
    if (batch.records.length === 0) return { kind: 'accepted' };
    return this.sender.send(batch, () => this.runtime.monitor.count('retries', this.subject));
  }

  /** Halves a request that is too large. Returns whether all was accepted, and throws if the destination takes nothing. */
  private async inParts(metrics: Metric[], request: Request): Promise<boolean> {
    const { monitor } = this.runtime;
    const outcome = await request(metrics);
    if (outcome.kind === 'hold' || outcome.kind === 'retry') throw new DestinationError(outcome.message);
    if (outcome.kind === 'accepted') {
      if (outcome.rejected)
        monitor.warn(
          this.subject,
          `${outcome.rejected} metric points were rejected: ${outcome.message || 'no reason given'}`,
        );
      return true;
    }
    const parts = outcome.kind === 'too_large' ? halves(metrics) : [];
    if (parts.length === 0) {
      monitor.fail(this.subject, `metrics were refused: ${outcome.message}`);
      return false;
    }
    for (const part of parts) if (!(await this.inParts(part, request))) return false;
    return true;
  }
}
