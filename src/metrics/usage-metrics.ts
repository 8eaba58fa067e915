import type { Attributes, Metric, Point } from '../signals/records.js';
import { ACTIVITIES } from '../tables/resource-usage.js';
import { WORK } from './intervals.js';
import { settledUs, type Split } from './split.js';

export const seconds = (us: number): number => us / 1e6;

export const sum = (name: string, unit: string, description: string, points: Point<number>[]): Metric => ({
  name,
  unit,
  description,
  kind: 'sum',
  points,
});

/** The points carry the time of the last settled reading, so that a rate shows work when it was done. */
export function splitMetrics(split: Split): Metric[] {
  const point = (value: number, attributes: Attributes, startUs = split.startUs) => ({
    attributes,
    startUs,
    timeUs: settledUs(split),
    value,
  });
  const by = (activity: string) => ({ 'clickhouse.activity': activity });
  const { source, totals, used } = split;
  const total = source === undefined ? undefined : totals[source];
  const activities = total ? ACTIVITIES : WORK;
  return [
    sum(
      'clickhouse.cpu.time',
      's',
      'CPU time by activity.',
      activities.map((activity) => point(seconds(used[activity].cpuUs), by(activity))),
    ),
    sum(
      'clickhouse.cpu.apportioned',
      's',
      'The part of clickhouse.cpu.time that was not measured for its activity.',
      WORK.map((work) => point(seconds(split.apportionedUs[work]), by(work))),
    ),
    sum(
      'clickhouse.cpu.total',
      's',
      "The node's CPU time, which the activities add up to.",
      total ? [point(seconds(total.value), { 'clickhouse.total.source': source }, total.startUs)] : [],
    ),
    sum(
      'clickhouse.disk.io',
      'By',
      'Bytes to and from block devices, by activity.',
      activities.flatMap((activity) => [
        point(Math.round(used[activity].diskRead), { ...by(activity), 'disk.io.direction': 'read' }),
        point(Math.round(used[activity].diskWrite), { ...by(activity), 'disk.io.direction': 'write' }),
      ]),
    ),
  ];
}
