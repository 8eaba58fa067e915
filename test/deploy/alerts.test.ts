import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { samplesOf, watch } from '../support/observe.js';
import { ownServers, scene } from '../support/scene.js';

const DIRECTORY = fileURLToPath(new URL('../../deploy/prometheus/', import.meta.url));
const read = (name: string) => readFileSync(DIRECTORY + name, 'utf8');
const rules: any[] = parse(read('alerts.yaml')).groups.flatMap((group: any) => group.rules);

function promtool(args: string[], input = ''): void {
  const { error, status, stdout, stderr } = spawnSync('promtool', args, { cwd: DIRECTORY, input, encoding: 'utf8' });
  expect(error, "promtool must be on PATH; Debian's prometheus package has it").toBeUndefined();
  expect(status, stdout + stderr).toBe(0);
}

test('the rules are valid, and each fires when it should', () => {
  promtool(['check', 'rules', '--lint-fatal', 'alerts.yaml']);
  promtool(['test', 'rules', 'alerts.test.yaml']);
  for (const { alert } of rules) expect(read('alerts.test.yaml')).toContain(`alertname="${alert}"`);
});

test('a healthy agent serves every metric and label that the rules name', async () => {
  const [server] = await ownServers({});
  const agent = await watch((await scene(server!.url)).agent);
  await agent.ready();
  const { text } = await agent.get('/metrics');
  promtool(['check', 'metrics'], text);

  const samples = samplesOf(text);
  for (const { alert, expr, annotations } of rules.filter(({ alert }) => alert !== 'ChtailDown')) {
    const names: string[] = expr.match(/chtail_\w+/g);
    expect([...new Set(samples.map(({ name }) => name))], alert).toEqual(expect.arrayContaining(names));
    const labels = [...annotations.summary.matchAll(/\$labels\.(\w+)/g)].map(([, label]) => label);
    for (const sample of samples.filter(({ name }) => name === names[0]))
      expect(Object.keys(sample.labels), alert).toEqual(expect.arrayContaining(labels));
  }
});
