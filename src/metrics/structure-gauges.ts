import { clock } from '../clock.js';
import type { SourceConfig } from '../config/schema.js';
import type { Metric } from '../signals/records.js';
import type { MetricRead } from './isolated-reads.js';
import { MUTATIONS, readGauges, STRUCTURE, type GaugeSet } from './structure.js';

/** Keeps each set's last values and repeats them, because Prometheus forgets a series after five minutes without a point. */
export class StructureGauges {
  private readonly last = new Map<GaugeSet, { readAt: number; metrics: Metric[] }>();

  constructor(private readonly config: SourceConfig['metrics']) {}

  dueReads(): MetricRead[] {
    const readAt = clock.now();
    const isDue = (set: GaugeSet) => readAt - (this.last.get(set)?.readAt ?? 0) >= this.config.structure_interval;
    return [MUTATIONS, ...STRUCTURE.filter(isDue)].map((set) => ({
      table: set.table,
      slow: true,
      run: async (ask) => this.last.set(set, { readAt, metrics: await readGauges(ask, set, this.config.max_series) }),
      onFailure: () => this.last.delete(set),
    }));
  }

  /** Values that are long overdue, as when their table's grant was revoked, are left out. */
  metrics(timeUs: number): Metric[] {
    const oldest = clock.now() - 2 * Math.max(this.config.structure_interval, this.config.interval) - 60_000;
    return [...this.last.values()]
      .filter(({ readAt }) => readAt > oldest)
      .flatMap(({ metrics }) => metrics)
      .map(
        (metric) =>
          ({ ...metric, points: metric.points.map((point) => ({ ...point, startUs: timeUs, timeUs })) }) as Metric,
      );
  }
}
