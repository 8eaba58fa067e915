import { writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { quiet } from './quiet.js';
import { comparison, page, type Results } from './report.js';
import { backendDown, drainThenFollow, manySources, sideBySide } from './scenarios.js';

const { values } = parseArgs({ options: { quick: { type: 'boolean' } } });

async function step<Result>(name: string, work: Promise<Result>): Promise<Result> {
  console.error(`${name}…`);
  const result = await work;
  console.error(JSON.stringify(result));
  return result;
}

if (values.quick) console.log(comparison(await sideBySide(100_000, 1)));
else {
  const results: Results = {
    sideBySide: await step('ceiling, baseline and chtail', sideBySide(300_000, 7)),
    small: await step('300,000 rows, then 1,000 a second', drainThenFollow(300_000)),
    large: await step('3,000,000 rows, then 10,000 a second', drainThenFollow(3_000_000)),
    down: await step('a backend that is down', backendDown(300_000)),
    many: await step('50 sources', manySources(50, 10_000)),
    quiet: await step(
      'quiet servers',
      quiet([
        ...[true, false].flatMap((logged) =>
          [1_000_000, 10_000_000].map((olderRows) => ({ olderRows, logged, metrics: true })),
        ),
        { olderRows: 1_000_000, logged: true, metrics: false },
      ]),
    ),
  };
  writeFileSync('docs/performance.md', page(results));
  console.log(page(results));
}
