import { readFileSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { drain } from './drain.js';
import { longQueries, manySources } from './memory.js';
import { namedRows } from './named-rows.js';
import { conditions, withSection } from './report.js';
import type { Scenario } from './scenarios.js';
import { keepingUp } from './keeping-up.js';
import { serverCost } from './server-cost.js';

const PAGE = 'docs/performance.md';
const SCENARIOS: Scenario[] = [serverCost, drain, namedRows, longQueries, manySources, keepingUp];

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

const { values } = parseArgs({ options: { only: { type: 'string' }, quick: { type: 'boolean' } } });
const names = SCENARIOS.map(({ name }) => name);
const wanted = values.only === 'all' ? names : values.only?.split(',').map((name) => name.trim());
const unknown = wanted?.find((name) => !names.includes(name));
if (unknown !== undefined)
  refuse(`There is no scenario "${unknown}". --only takes all, or some of: ${names.join(', ')}.`);

for (const scenario of SCENARIOS.filter(({ name, optional }) => wanted?.includes(name) ?? !optional)) {
  console.error(`${scenario.name}…`);
  const describeConditions = conditions(scenario.name);
  const body = await scenario.run(values.quick ? { scale: 0.1, rounds: 1 } : { scale: 1, rounds: 3 });
  const section = `${body}\n\n${describeConditions()}`;
  console.log(`## ${scenario.heading}\n\n${section}\n`);
  if (!values.quick) writeFileSync(PAGE, withSection(readFileSync(PAGE, 'utf8'), scenario.heading, section));
}
