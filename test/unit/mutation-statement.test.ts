import { expect, test } from 'vitest';
import { pairInOrder } from '../../src/enrich/mutation-statement.js';

const mutation = (n: number, second: number) => ({
  database: 'a',
  table: 'b',
  id: `mutation_${n}.txt`,
  second,
  partitions: [''],
  blocks: [n],
});
const statement = (start: number, end: number) => ({ startUs: start * 1e6, timeUs: end * 1e6 });

test('mutations of one second go to its statements in order, and to none if a statement is missing', () => {
  const [first, second, third] = [statement(9.9, 10.1), statement(10.5, 60), statement(20.5, 20.6)];
  const mutations = [mutation(10, 10), mutation(9, 10), mutation(11, 20), mutation(12, 20)];
  expect([...pairInOrder(mutations, [third, second, first])]).toEqual([
    ['mutation_9.txt', first],
    ['mutation_10.txt', second],
  ]);
});

test('a statement that starts at the end of a second gets the mutation of the next', () => {
  const statements = [statement(10.2, 10.3), statement(10.99, 11.1)];
  expect([...pairInOrder([mutation(1, 10), mutation(2, 11)], statements).values()]).toEqual(statements);
  expect(pairInOrder([mutation(1, 10)], statements).size).toBe(0);
});
