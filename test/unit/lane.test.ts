import { expect, test } from 'vitest';
import { Lane } from '../../src/ship/lane.js';
import { Turns } from '../../src/ship/turns.js';

test('a lane that waits for its turn is not stalled while the one ahead gets rows through', async () => {
  const turns = new Turns(1);
  const lane = new Lane({} as never, { turns } as never, {} as never);
  const later = Date.now() + 60_000;
  let release!: () => void;
  const ahead = new Promise<void>((resolve) => (release = resolve));
  void turns.take(() => ahead);
  const waiting = lane['inTurn'](async () => {});
  turns.progressAt = later;
  expect(lane.progressAt).toBe(later);

  release();
  await waiting;
  turns.progressAt = later + 60_000;
  expect(lane.progressAt).toBe(later);
});
