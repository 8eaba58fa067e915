import { groupBy } from '../../lists.js';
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

/** `sumsUs` is when the sums were read. It is unset until they have been settled, which takes a later snapshot. */
type Sample = { timeUs: number; sumsUs?: number } & Record<ChartName, Partial<Record<Activity, number>>>;

/** Cores, bytes and bytes a second, at `times` in seconds. Null is unknown, and an activity never known is left out. */
export type Charts = { times: number[] } & Record<ChartName, Partial<Record<Activity, (number | null)[]>>>;

const hasSums = ({ sumsUs }: Sample) => sumsUs !== undefined;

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

/** The last sample of each step, and if it can be one with sums. Sums lose nothing by it. */
function thinned(samples: Sample[], stepUs: number): Sample[] {
  const steps = groupBy(samples, ({ timeUs }) => Math.floor(timeUs / stepUs));
  return [...steps.values()].map((step) => step.findLast(hasSums) ?? step.at(-1)!);
}

/** One node's resource use by activity over the last hour, in bounded memory. */
export class Timeline {
  private samples: Sample[] = [];

  constructor(private readonly intervalMs: number) {}

  add(snapshot: Snapshot): void {
    // The second condition is for a server whose clock was set back.
    const kept = this.samples.filter(({ timeUs }) => timeUs >= snapshot.timeUs - WINDOW_US && timeUs < snapshot.timeUs);
    this.samples = kept.length < MAX_SAMPLES ? kept : thinned(kept, WINDOW_US / (MAX_SAMPLES / 2));
    const { memory, ...sums } = sampleOf(snapshot);
    this.samples.push({ ...perChart(() => ({})), timeUs: snapshot.timeUs, memory });

    const [point] = pointsOf(snapshot, CHARTS.cpu.metric);
    if (!point) return;
    const sumsUs = point.timeUs;
    const readIn = this.samples.find(({ timeUs }) => timeUs >= sumsUs) ?? this.samples.at(-1)!;
    Object.assign(readIn, { ...sums, timeUs: readIn.timeUs, sumsUs });
  }

  charts(): Charts {
    const spanUs = (this.samples.at(-1)?.timeUs ?? 0) - (this.samples[0]?.timeUs ?? 0);
    // In whole seconds, so that the points stay the same from one refresh to the next.
    const stepUs = Math.ceil(spanUs / MAX_POINTS / 1e6) * 1e6;
    const gapUs = Math.max(60e6, 3000 * this.intervalMs) + stepUs;
    const all = this.samples.length > MAX_POINTS + 1 ? thinned(this.samples, stepUs) : this.samples;
    // The charts end together, at the newest sums, unless those have stopped coming.
    const newest = all.findLastIndex(hasSums);
    const samples = newest >= 0 && all.at(-1)!.timeUs - all[newest]!.timeUs <= gapUs ? all.slice(0, newest + 1) : all;
    const periods = samples.slice(1).map((to, i) => ({
      from: samples[i]!,
      to,
      sumsBefore: samples.slice(0, i + 1).findLast(hasSums),
      sumsAfter: samples.slice(i + 1).find(hasSums),
    }));

    const valuesOf = (name: ChartName, activity: Activity) =>
      periods.map(({ from, to, sumsBefore, sumsAfter }) => {
        if (to.timeUs - from.timeUs > gapUs) return null;
        if (!CHARTS[name].cumulative) return to[name][activity] ?? null;
        const [before, now] = [sumsBefore?.[name][activity], sumsAfter?.[name][activity]];
        if (before === undefined || now === undefined || now < before) return null;
        return ((now - before) * 1e6) / (sumsAfter!.sumsUs! - sumsBefore!.sumsUs!);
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
