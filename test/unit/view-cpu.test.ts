import { expect, test } from 'vitest';
import { runsByInsert, sharesOf } from '../../src/metrics/view-cpu.js';

const table = (name: string) => ({ database: 'shop', table: name });
const insert = (startUs: number, endUs: number) => ({ idHash: 1, startUs, endUs, cpuUs: 100, table: table('orders') });
const run = (target: string, cpuUs: number, timeUs = 0, idHash = 1) => ({
  idHash,
  timeUs,
  cpuUs,
  target: table(target),
});
const shares = (...runs: ReturnType<typeof run>[]) =>
  sharesOf(insert(0, 1), runs).map((share) => `${share.table.table} ${share.cpuUs}`);

test("an INSERT's table keeps what its views did not use", () => {
  expect(shares()).toEqual(['orders 100']);
  expect(shares(run('daily', 60), run('monthly', 10))).toEqual(['orders 30', 'daily 60', 'monthly 10']);
});

test('views never get more than their INSERT used', () => {
  expect(shares(run('daily', 150), run('monthly', 50))).toEqual(['orders 0', 'daily 75', 'monthly 25']);
});

test('inserts that share a query id each get their own views', () => {
  const [first, second] = [insert(0, 1000), insert(2000, 3000)];
  const runs = [run('a', 1, 1010), run('b', 1, 2900), run('much later', 1, 5e6), run('of another id', 1, 2900, 2)];
  const found = runsByInsert([first, second], runs);
  expect([found.get(first), found.get(second)]).toEqual([[runs[0]], [runs[1]]]);
});
