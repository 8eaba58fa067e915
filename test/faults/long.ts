import { parseArgs } from 'node:util';
import { runFaults } from './scenario.js';

const { values } = parseArgs({
  options: { seed: { type: 'string', default: '1' }, rounds: { type: 'string', default: '8' } },
});
const result = await runFaults({ seed: Number(values.seed), rounds: Number(values.rounds) });
console.log(JSON.stringify(result, undefined, 2));
process.exitCode =
  result.rows > 0 &&
  result.spans.lost + result.logs.lost + result.verify.code === 0 &&
  result.inHistogram === result.rows
    ? 0
    : 1;
