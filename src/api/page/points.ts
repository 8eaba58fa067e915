import type { Snapshot } from '../../metrics/metrics-exporter.js';
import type { Point } from '../../signals/records.js';

export const WINDOW_US = 3600e6;

export function pointsOf<Value = number>({ metrics }: Snapshot, name: string): Point<Value>[] {
  return (metrics.find((metric) => metric.name === name)?.points ?? []) as Point<Value>[];
}
