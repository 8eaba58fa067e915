import { expect, test } from 'vitest';
import { BATCH_SIZE, runFaults } from '../faults/scenario.js';

test(
  'nothing is lost while the agent is killed, nodes restart, tables rotate and the backend fails',
  { timeout: 200_000 },
  async () => {
    const result = await runFaults({ seed: 1, rounds: 1 });
    expect(result.rows).toBeGreaterThan(200);
    expect(result).toMatchObject({
      spans: { lost: 0 },
      logs: { lost: 0 },
      inHistogram: result.rows,
      verify: { code: 0, missing: 0 },
    });
    expect(Math.max(result.spans.repeated, result.logs.repeated)).toBeLessThanOrEqual(result.kills * BATCH_SIZE);
  },
);
