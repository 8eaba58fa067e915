import { expect, test } from 'vitest';
import { StreamScheduler } from '../../src/pipeline/stream-scheduler.js';
import { clock } from '../../src/clock.js';
import { BacklogLimiter } from '../../src/pipeline/backlog-limiter.js';

test('a scheduler that waits for its turn is not stalled while the one ahead gets rows through', async () => {
  const limiter = new BacklogLimiter(1);
  const scheduler = new StreamScheduler({} as never, { limiter } as never, {} as never);
  const later = clock.now() + 60_000;
  let release!: () => void;
  const ahead = new Promise<void>((resolve) => (release = resolve));
  void limiter.take(() => ahead);
  const waiting = scheduler['inTurn'](async () => {});
  limiter.progressAt = later;
  expect(scheduler.progressAt).toBe(later);

  release();
  await waiting;
  limiter.progressAt = later + 60_000;
  expect(scheduler.progressAt).toBe(later);
});
