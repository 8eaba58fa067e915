import type { Attributes, Metric } from '../signals/records.js';

export function gauge(
  name: string,
  unit: string,
  description: string,
  timeUs: number,
  values: [number, Attributes][],
): Metric {
  return {
    name,
    unit,
    description,
    kind: 'gauge',
    points: values.map(([value, attributes]) => ({ attributes, startUs: timeUs, timeUs, value })),
  };
}
