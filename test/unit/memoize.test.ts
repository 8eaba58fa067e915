import { expect, test } from 'vitest';
import { memoize } from '../../src/memoize.js';

test('a result is computed once, even an empty one', () => {
  const asked = [];
  const trimmed = memoize((text) => (asked.push(text), text.trim()));
  expect([' a', ' ', ' a', ' '].map(trimmed)).toEqual(['a', '', 'a', '']);
  expect(asked).toEqual([' a', ' ']);
});

test('it forgets old results, so that texts which all differ do not fill the memory', () => {
  const boxed = memoize((text) => ({ text }));
  const first = boxed('0');
  for (let i = 1; i <= 1000; i++) expect(boxed(String(i))).toEqual({ text: String(i) });
  expect(boxed('0')).toEqual(first);
  expect(boxed('0')).not.toBe(first);
});
