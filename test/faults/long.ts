import { parseArgs } from 'node:util';
import type { FullVersion } from '../support/clickhouse-config.js';
import { expectNothingLost } from './expectation.js';
import { runFaults } from './scenario.js';

const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    rounds: { type: 'string', default: '8' },
    version: { type: 'string' },
  },
});
const result = await runFaults({
  seed: Number(values.seed),
  rounds: Number(values.rounds),
  version: values.version as FullVersion,
});
console.log(JSON.stringify(result, undefined, 2));
expectNothingLost(result);
