import type { ReceivedPoint } from './otlp.js';
import type { Receiver } from './receiver.js';

export const seriesOf = ({ name, attributes }: ReceivedPoint) => name + JSON.stringify(attributes);

export const matching = (receiver: Pick<Receiver, 'points'>, name: string, attributes = {}) =>
  receiver.points.filter(
    (point) =>
      point.name === name && Object.entries(attributes).every(([key, value]) => point.attributes[key] === value),
  );

export const total = (points: ReceivedPoint[]) => points.reduce((sum, { value }) => sum + value, 0);

/** The sum of each matching series' last value. */
export const latest = (...args: Parameters<typeof matching>) =>
  total([...new Map(matching(...args).map((point) => [seriesOf(point), point])).values()]);

export const cpuOf = (receiver: Receiver, activity: string) =>
  latest(receiver, 'clickhouse.cpu.time', { 'clickhouse.activity': activity });

/** Prometheus refuses a request that has a point older than the newest of an earlier one. For a single node. */
export function requestsOutOfOrder({ requests }: Receiver): number {
  const times = requests
    .filter(({ signal }) => signal === 'metrics')
    .map(({ points }) => points.map(({ timeUs }) => timeUs));
  return times.filter((each, i) => i > 0 && Math.min(...each) < Math.max(...times[i - 1])).length;
}

/** The series of sums and histograms whose value ever went down without a new start. */
export function seriesThatFell({ points }: Receiver): string[] {
  const last = new Map<string, number>();
  return points.flatMap((point) => {
    const key = seriesOf(point) + point.startUs;
    const fell = point.kind !== 'gauge' && point.value < (last.get(key) ?? 0);
    last.set(key, point.value);
    return fell ? [key] : [];
  });
}
