import { chunksOf } from '../lists.js';
import type { Subject } from '../internal-events/monitor.js';
import type { Runtime } from '../pipeline/runtime.js';
import { DestinationError, type RetrySender } from '../export/retry-sender.js';
import type { Attributes, Metric } from '../signals/records.js';
import { advance, toDelta, type Baseline } from './delta.js';

/** Datadog takes no point older than an hour. */
const MAX_RESEND_AGE_US = 50 * 60e6;

/** Cumulative metrics of one resource at one time. */
export interface Snapshot {
  /** The node whose notes hold the baseline. */
  node: string;
  resource: Attributes;
  timeUs: number;
  metrics: Metric[];
}

interface DeltaState extends Baseline {
  /** Sent without an answer. It goes again as it was, so that a backend which did store it overwrites and does not add. */
  unanswered?: Pick<Snapshot, 'timeUs' | 'metrics'> | undefined;
}

function halves(metrics: Metric[]): Metric[][] {
  if (metrics.length > 1) return chunksOf(metrics, Math.ceil(metrics.length / 2));
  const { points } = metrics[0]!;
  return points.length < 2
    ? []
    : chunksOf<unknown>(points, Math.ceil(points.length / 2)).map((some) => [
        { ...metrics[0], points: some } as Metric,
      ]);
}

/** Sends one source's metrics to one destination. Nothing queues: sums catch up with the next snapshot. */
export class MetricsExporter {
  private readonly subject: Subject;
  private sending: Promise<boolean> | undefined;

  constructor(
    private readonly sender: RetrySender,
    source: string,
    private readonly group: string,
    /** On the first run, a sum older than this starts from its first point. */
    private readonly backfillMs: number,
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
    const { monitor, stopping } = this.runtime;
    try {
      let whole = true;
      for (const snapshot of snapshots) {
        const delta = this.sender.destination.temporality === 'delta';
        whole =
          (await (delta
            ? this.sendDelta(snapshot)
            : this.send(
                snapshot.resource,
                snapshot.metrics,
                (metric) => metric,
                () => {},
              ))) && whole;
      }
      if (whole) monitor.recover(this.subject);
      return whole;
    } catch (error) {
      if (error instanceof DestinationError)
        monitor.fail(this.subject, `destination ${this.subject.destination}: ${error.message}`);
      else if (error !== stopping.reason) throw error;
      return false;
    }
  }

  private async sendDelta({ node, resource, timeUs, metrics }: Snapshot): Promise<boolean> {
    const { state } = this.runtime;
    const note = { source: this.subject.source, node, name: `delta ${this.group} ${this.subject.destination}` };
    const delta = state.note<DeltaState>(note) ?? { sinceUs: timeUs - this.backfillMs * 1000 - 600e6, series: {} };
    const earlier = delta.unanswered && timeUs - delta.unanswered.timeUs < MAX_RESEND_AGE_US ? [delta.unanswered] : [];
    let whole = true;
    for (const round of [...earlier, { timeUs, metrics }]) {
      // Stored first, so that it is also sent again as it was after a crash.
      delta.unanswered = { timeUs: round.timeUs, metrics: round.metrics.filter(({ kind }) => kind !== 'gauge') };
      state.saveNote(note, delta);
      try {
        whole = await this.send(
          resource,
          round.metrics,
          (metric) => toDelta(metric, delta),
          (answered) => advance(delta, answered),
        );
        delta.unanswered = undefined;
        if (whole) delta.sinceUs = round.timeUs;
      } finally {
        state.saveNote(note, delta);
      }
    }
    return whole;
  }

  private async send(
    resource: Attributes,
    metrics: Metric[],
    convert: (metric: Metric) => Metric,
    onAccepted: (metrics: Metric[]) => void,
  ): Promise<boolean> {
    const { monitor } = this.runtime;
    const { temporality } = this.sender.destination;
    const records = metrics.map(convert).filter(({ points }) => points.length > 0);
    const verdict =
      records.length === 0
        ? ({ kind: 'accepted' } as const)
        : await this.sender.send({ signal: 'metrics', resource, records, temporality }, () =>
            monitor.count('retries', this.subject),
          );
    if (verdict.kind === 'accepted') {
      if ('rejected' in verdict && verdict.rejected)
        monitor.warn(
          this.subject,
          `${verdict.rejected} metric points were rejected: ${verdict.message || 'no reason given'}`,
        );
      onAccepted(metrics);
      return true;
    }
    const parts = verdict.kind === 'too_large' ? halves(metrics) : [];
    if (parts.length === 0) {
      monitor.fail(
        this.subject,
        `metrics were refused: ${verdict.message} Check that \`temporality\` (${temporality}) is what the backend takes.`,
      );
      return false;
    }
    for (const part of parts) if (!(await this.send(resource, part, convert, onAccepted))) return false;
    return true;
  }
}
