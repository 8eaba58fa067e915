import { groupBy } from '../lists.js';
import type { TableName } from '../tables/table-name.js';

// An INSERT's CPU includes that of its views. Pure.

/** From 25.x on, a view's row is written just after that of its INSERT. */
export const VIEW_ROW_WITHIN_US = 1e6;

/** An INSERT whose CPU has yet to be divided between its own table and the targets of its views. */
export interface HeldInsert {
  idHash: number;
  startUs: number;
  endUs: number;
  cpuUs: number;
  table: TableName;
}

export interface ViewRun {
  idHash: number;
  timeUs: number;
  cpuUs: number;
  target: TableName;
}

export interface Share {
  table: TableName;
  cpuUs: number;
}

/** Where an application uses one query id again and again, a run belongs to the last INSERT that started before it. */
export function runsByInsert(
  inserts: readonly HeldInsert[],
  runs: readonly ViewRun[],
): Map<HeldInsert | undefined, ViewRun[]> {
  const byId = groupBy(
    inserts.toSorted((a, b) => b.startUs - a.startUs),
    ({ idHash }) => idHash,
  );
  return groupBy(runs, ({ idHash, timeUs }) =>
    byId.get(idHash)?.find(({ startUs, endUs }) => startUs <= timeUs && timeUs <= endUs + VIEW_ROW_WITHIN_US),
  );
}

/** The shares add up to the INSERT's CPU, also where the server's figures for its views come to more. */
export function sharesOf({ table, cpuUs }: HeldInsert, runs: readonly ViewRun[]): Share[] {
  const inViews = runs.reduce((sum, run) => sum + run.cpuUs, 0);
  const scale = inViews > cpuUs ? cpuUs / inViews : 1;
  return [
    { table, cpuUs: Math.max(0, cpuUs - inViews) },
    ...runs.map((run) => ({ table: run.target, cpuUs: run.cpuUs * scale })),
  ];
}
