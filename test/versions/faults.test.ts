import { test } from 'vitest';
import { expectNothingLost } from '../faults/expectation.js';
import { runFaults } from '../faults/scenario.js';
import { FULL_VERSIONS } from '../support/clickhouse.js';

test.each(FULL_VERSIONS)(
  'nothing is lost in a round of faults on ClickHouse %s',
  { timeout: 400_000 },
  async (version) => {
    expectNothingLost(await runFaults({ seed: 2, rounds: 1, version }));
  },
);
