import { extentOf } from '../lists.js';
import type { Metric, Point } from '../signals/records.js';

/** Prometheus refuses a sample that is much older than those it holds. */
const MAX_ZERO_AGE_US = 30 * 60e6;

/** A zero at the start of each series that has started since the last request. Without it, `rate()` and `increase()` miss the series' first value. */
export function zerosFor(metrics: readonly Metric[], sinceUs: number): Metric[] {
  // Prometheus takes a resource's points only in the order of time, so a zero must lie between two requests.
  const [earliestUs] = extentOf(metrics, ({ points }) => points[0]?.timeUs ?? Infinity);
  const fits = ({ startUs, timeUs }: Point<unknown>) =>
    startUs >= sinceUs && startUs <= earliestUs && timeUs - startUs >= 1000 && timeUs - startUs < MAX_ZERO_AGE_US;
  return metrics.flatMap((metric) => {
    if (metric.kind === 'gauge') return [];
    const points = metric.points.filter(fits).map(({ attributes, startUs, value }) => ({
      attributes,
      startUs,
      timeUs: startUs,
      value: typeof value === 'number' ? 0 : { bounds: value.bounds, counts: value.counts.map(() => 0), sum: 0 },
    }));
    return points.length > 0 ? [{ ...metric, points } as Metric] : [];
  });
}
