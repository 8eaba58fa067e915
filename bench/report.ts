import { execFileSync } from 'node:child_process';
import { cpus, totalmem } from 'node:os';
import { watchSteal } from './contenders.js';

export const n = (value: number, digits = 0) =>
  value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
export const percent = (share: number) => `${n(100 * share, share < 0.1 ? 1 : 0)}%`;
export const mb = (value: number) => `${n(value)} MB`;
export const perSecond = (rows: number, seconds: number) => n(Math.round(rows / seconds / 100) * 100);
export const microsEach = (seconds: number, rows: number) => `${n((1e6 * seconds) / rows, 1)} µs`;

export const table = (header: string[], rows: string[][]) =>
  [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');

/** The figures that have a target, each beside it. */
export const targets = (...rows: [figure: string, measured: string, target: string][]) =>
  table(['Figure', 'Measured', 'Target'], rows);

/** Call it when a scenario starts. Its result gives the sentence that says how and where the scenario ran. */
export function conditions(scenario: string): () => string {
  const [startedAt, stolen] = [Date.now(), watchSteal()];
  const commit = execFileSync('git', ['rev-parse', '--short', 'HEAD'], { encoding: 'utf8' }).trim();
  return () =>
    `Measured by \`npm run bench -- --only ${scenario}\` in ${n((Date.now() - startedAt) / 1000)} s, at commit ${commit}, on Node ${process.versions.node} and ${cpus().length} cores of\n` +
    `${cpus()[0].model} with ${n(totalmem() / 2 ** 30)} GiB. The machine's host took ${percent(stolen())} of the cores' time.`;
}

/** The page with one section replaced. A new section goes before the method. */
export function withSection(page: string, heading: string, body: string): string {
  const sections = page.split(/^(?=## )/m);
  const placeOf = (title: string) => sections.findIndex((section) => section.startsWith(`## ${title}\n`));
  const isNew = placeOf(heading) < 0;
  return sections
    .toSpliced(placeOf(isNew ? 'Method' : heading), isNew ? 0 : 1, `## ${heading}\n\n${body}\n\n`)
    .join('');
}
