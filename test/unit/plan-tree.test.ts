import { expect, test } from 'vitest';
import { mergeThreads, planTree, type PlanStep } from '../../src/tables/plan-tree.js';

const step = (id: number, consumer: number, more: Partial<PlanStep>): PlanStep => ({
  pipelineUs: 2,
  isAlone: false,
  name: '',
  description: '',
  processor: 'ExpressionTransform',
  elapsedUs: 0,
  inputWaitUs: 0,
  outputWaitUs: 0,
  rows: 1,
  ids: [id],
  consumers: [consumer],
  ...more,
});

const treeOf = (steps: PlanStep[]) => planTree(mergeThreads(steps), ({ description }) => description).split('\n');
const namesIn = (lines: string[]) => lines.map((line) => line.split(':')[0]);

test('a step is above those that feed it, and cheap plumbing is added up', () => {
  expect(
    treeOf([
      step(4, 3, {
        name: 'ReadFromMergeTree',
        description: 'shop.orders',
        elapsedUs: 500_000,
        rows: 12_000,
        outputWaitUs: 20_000,
      }),
      step(3, 2, { elapsedUs: 100 }),
      step(2, 1, { name: 'Aggregating', elapsedUs: 1_500_000, inputWaitUs: 1500 }),
      step(1, 0, { processor: 'Null', isAlone: true, rows: 0 }),
      // A subquery's pipeline has ended before the next begins, which may then use the same ids.
      step(4, 0, { pipelineUs: 1, processor: 'MergeTreeSelect(pool: ReadPool)' }),
    ]),
  ).toEqual([
    'Aggregating: 1.50 s (75%), 1 row, waits 1.5 ms in / 0.0 ms out',
    '  ReadFromMergeTree [shop.orders]: 500 ms (25%), 12,000 rows, waits 0.0 ms in / 20 ms out',
    'MergeTreeSelect: 0.0 ms (0%), 1 row, waits 0.0 ms in / 0.0 ms out',
    '2 more steps: 0.1 ms',
  ]);
});

test("an INSERT's threads are one step, and its view's sink is another", () => {
  const alone = (id: number, consumer: number, processor: string, rows: number) =>
    step(id, consumer, { isAlone: true, processor, rows, elapsedUs: 1000 });
  const lines = treeOf([
    ...[0, 10].flatMap((thread) => [
      alone(thread + 4, thread + 3, 'MergeTreeSink', 50),
      alone(thread + 3, thread + 2, 'ExecutingInnerQueryFromView', 2),
      alone(thread + 2, 1, 'MergeTreeSink', 2),
    ]),
    step(1, 0, { isAlone: true, processor: 'EmptySink', rows: 0 }),
  ]);
  expect(lines.map((line) => line.replace(/, waits.*/, ''))).toEqual([
    'MergeTreeSink: 2.0 ms (33%), 4 rows',
    '  ExecutingInnerQueryFromView: 2.0 ms (33%), 4 rows',
    '    MergeTreeSink: 2.0 ms (33%), 100 rows',
    '1 more step: 0.0 ms',
  ]);
});

test('steps that feed each other are each shown once, and a long plan keeps its costliest', () => {
  const circle = [1, 2].map((id) => step(id, 3 - id, { isAlone: true, processor: `P${id}`, elapsedUs: id }));
  expect(namesIn(treeOf(circle))).toEqual(['P2', '  P1']);

  const lines = treeOf(Array.from({ length: 60 }, (_, i) => step(i + 1, 0, { name: `Read${i}`, elapsedUs: i * 1000 })));
  expect(lines).toHaveLength(26);
  expect(namesIn([lines[0], lines[24], lines[25]])).toEqual(['Read59', 'Read35', '35 more steps']);
});
