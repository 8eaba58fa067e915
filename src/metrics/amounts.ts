import type { Amounts } from '../tables/usage-rows.js';

export const RESOURCES = ['cpuUs', 'diskRead', 'diskWrite'] as const;
export type Resource = (typeof RESOURCES)[number];

export const zero = (): Amounts => ({ cpuUs: 0, diskRead: 0, diskWrite: 0 });

export function combine(a: Amounts, b: Amounts, operation: (a: number, b: number) => number): Amounts {
  return {
    cpuUs: operation(a.cpuUs, b.cpuUs),
    diskRead: operation(a.diskRead, b.diskRead),
    diskWrite: operation(a.diskWrite, b.diskWrite),
  };
}

export const growth = (now: Amounts, before: Amounts): Amounts => combine(now, before, (a, b) => Math.max(0, a - b));

export function add(target: Amounts, amounts: Amounts, factor = 1): void {
  target.cpuUs += factor * amounts.cpuUs;
  target.diskRead += factor * amounts.diskRead;
  target.diskWrite += factor * amounts.diskWrite;
}
