import { test } from 'vitest';
import { expectNothingLost } from '../faults/expectation.js';
import { runFaults } from '../faults/scenario.js';

test(
  'nothing is lost while the agent is killed, nodes restart, tables rotate and the backend fails',
  { timeout: 300_000 },
  async () => {
    expectNothingLost(await runFaults({ seed: 1, rounds: 1 }));
  },
);
