import type { Snapshot } from '../../metrics/metrics-exporter.js';
import { ACTIVITIES, type Activity } from '../../tables/resource-usage.js';
import { pointsOf, WINDOW_US } from './points.js';

const MAX_SAMPLES = 720;
const MAX_POINTS = 120;

const CHARTS = {
  cpu: { metric: 'clickhouse.cpu.time', direction: undefined, cumulative: true },
  memory: { metric: 'clickhouse.memory.usage', direction: undefined, cumulative: false },
  read: { metric: 'clickhouse.disk.io', direction: 'read', cumulative: true },
  write: { metric: 'clickhouse.disk.io', direction: 'write', cumulative: true },
};
type ChartName = keyof typeof CHARTS;

type Sample = { timeUs: number } & Record<ChartName, Partial<Record<Activity, number>>>;

/** Cores, bytes and bytes a second, at `times` in seconds. Null is unknown, and an activity never known is left out. */
export type Charts = { times: number[] } & Record<ChartName, Partial<Record<Activity, (number | null)[]>>>;

function perChart<Value>(valueOf: (name: ChartName) => Value): Record<ChartName, Value> {
  return { cpu: valueOf('cpu'), memory: valueOf('memory'), read: valueOf('read'), write: valueOf('write') };
}

function sampleOf(snapshot: Snapshot): Sample {
  const byActivity = (name: ChartName) =>
    Object.fromEntries(
      pointsOf(snapshot, CHARTS[name].metric)
        .filter(({ attributes }) => attributes['disk.io.direction'] === CHARTS[name].direction)
        .map(({ attributes, value }) => [attributes['clickhouse.activity'], value]),
    ) as Sample[ChartName];
  return { timeUs: snapshot.timeUs, ...perChart(byActivity) };
}

/** The last sample of each step. Sums lose nothing by it. */
function thinned(samples: Sample[], stepUs: number): Sample[] {
  const stepOf = (sample: Sample | undefined) => sample && Math.floor(sample.timeUs / stepUs);
  return samples.filter((sample, i) => stepOf(sample) !== stepOf(samples[i + 1]));
}

/** One node's resource use by activity over the last hour, in bounded memory. */
export class Timeline {
  private samples: Sample[] = [];

  constructor(private readonly intervalMs: number) {}

  add(snapshot: Snapshot): void {
    // The second condition is for a server whose clock was set back.
    const kept = this.samples.filter(({ timeUs }) => timeUs >= snapshot.timeUs - WINDOW_US && timeUs < snapshot.timeUs);
    this.samples = kept.length < MAX_SAMPLES ? kept : thinned(kept, WINDOW_US / (MAX_SAMPLES / 2));
    this.samples.push(sampleOf(snapshot));
  }

  charts(): Charts {
    const spanUs = (this.samples.at(-1)?.timeUs ?? 0) - (this.samples[0]?.timeUs ?? 0);
    // In whole seconds, so that the points stay the same from one refresh to the next.
    const stepUs = Math.ceil(spanUs / MAX_POINTS / 1e6) * 1e6;
    const samples = this.samples.length > MAX_POINTS + 1 ? thinned(this.samples, stepUs) : this.samples;
    const gapUs = Math.max(60e6, 3000 * this.intervalMs) + stepUs;
    const periods = samples.slice(1).map((to, i) => ({ from: samples[i]!, to }));

    const valuesOf = (name: ChartName, activity: Activity) =>
      periods.map(({ from, to }) => {
        const [before, now] = [from[name][activity], to[name][activity]];
        if (now === undefined || to.timeUs - from.timeUs > gapUs) return null;
        if (!CHARTS[name].cumulative) return now;
        return before === undefined || now < before ? null : ((now - before) * 1e6) / (to.timeUs - from.timeUs);
      });
    const seriesOf = (name: ChartName) =>
      Object.fromEntries(
        ACTIVITIES.map((activity) => [activity, valuesOf(name, activity)] as const).filter(([, values]) =>
          values.some((value) => value !== null),
        ),
      );
    return { times: periods.map(({ to }) => to.timeUs / 1e6), ...perChart(seriesOf) };
  }
}
