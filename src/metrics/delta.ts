import type { Histogram, Metric, Point } from '../signals/records.js';

type Value = number | Histogram;

/** The cumulative values that a destination's deltas have reached. Stored as JSON. */
export interface Baseline {
  /** The time of the last snapshot that was delivered. */
  sinceUs: number;
  /** The same for each metric, since some have points that are older than their snapshot. */
  sinceByName?: Record<string, number>;
  series: Record<string, { startUs: number; timeUs: number; value: number | Omit<Histogram, 'bounds'> }>;
}

const FORGET_AFTER_US = 86_400e6;

const keyOf = (name: string, { attributes }: Point<Value>) => name + JSON.stringify(attributes);

/** The series started after the last points were sent, so all of its value is an increase. */
const isNew = (name: string, { startUs }: Point<Value>, { sinceUs, sinceByName }: Baseline) =>
  startUs >= (sinceByName?.[name] ?? sinceUs);

export function markDelivered(baseline: Baseline, timeUs: number, metrics: readonly Metric[]): void {
  baseline.sinceUs = timeUs;
  for (const { name, kind, points } of metrics)
    if (kind !== 'gauge' && points[0]) (baseline.sinceByName ??= {})[name] = points[0].timeUs;
  // Only now, because after a day without the agent every series is this old until its own delta has been sent.
  for (const [key, series] of Object.entries(baseline.series))
    if (timeUs - series.timeUs > FORGET_AFTER_US) delete baseline.series[key];
}

/** Undefined if the value has gone down, which means that it was reset. */
function difference(now: Value, before: Baseline['series'][string]['value']): Value | undefined {
  if (typeof now === 'number') return typeof before === 'number' && now >= before ? now - before : undefined;
  if (typeof before === 'number') return undefined;
  const counts = now.counts.map((count, i) => count - (before.counts[i] ?? 0));
  return counts.every((count) => count >= 0)
    ? { bounds: now.bounds, counts, sum: Math.max(0, now.sum - before.sum) }
    : undefined;
}

function deltaOf(name: string, point: Point<Value>, baseline: Baseline): Point<Value>[] {
  const last = baseline.series[keyOf(name, point)];
  if (!last) return isNew(name, point, baseline) ? [point] : [];
  if (point.timeUs <= last.timeUs) return [];
  const value = (point.startUs === last.startUs ? difference(point.value, last.value) : undefined) ?? point.value;
  if (typeof value !== 'number' && value.counts.every((count) => count === 0)) return [];
  return [{ ...point, startUs: Math.max(last.timeUs, point.startUs), value }];
}

export function toDelta(metric: Metric, baseline: Baseline): Metric {
  if (metric.kind === 'gauge') return metric;
  return {
    ...metric,
    points: (metric.points as Point<Value>[]).flatMap((point) => deltaOf(metric.name, point, baseline)),
  } as Metric;
}

/** A series that is older than the baseline and not in it starts from its first point, so that its history is no step. */
export function adoptHistory(baseline: Baseline, metrics: readonly Metric[]): void {
  const isHistory = (name: string, point: Point<Value>) =>
    !baseline.series[keyOf(name, point)] && !isNew(name, point, baseline);
  const history = metrics.map(
    (metric) => ({ ...metric, points: metric.points.filter((point) => isHistory(metric.name, point)) }) as Metric,
  );
  advance(baseline, history);
}

/** Moves the baseline over cumulative points whose deltas have been answered. */
export function advance(baseline: Baseline, metrics: readonly Metric[]): void {
  for (const { name, points } of metrics.filter(({ kind }) => kind !== 'gauge')) {
    for (const point of points) {
      const { startUs, timeUs, value } = point;
      baseline.series[keyOf(name, point)] = {
        startUs,
        timeUs,
        value: typeof value === 'number' ? value : { counts: value.counts, sum: value.sum },
      };
    }
  }
}
