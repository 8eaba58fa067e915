import { expect, onTestFinished, test, vi } from 'vitest';
import { stringify } from 'yaml';
import { CloudApi } from '../../src/clickhouse/cloud/api.js';
import { RateLimit } from '../../src/clickhouse/cloud/rate-limit.js';
import { load } from '../support/config.js';
import { httpServer } from '../support/proxy.js';

test.each([
  [undefined, { idleScaling: true, idleTimeoutMinutes: 15 }],
  [{}, { idleScaling: true, idleTimeoutMinutes: 15 }],
  [{ effectiveIdleScaling: false }, { idleScaling: false, idleTimeoutMinutes: 15 }],
  [
    { effectiveIdleScaling: true, effectiveIdleTimeoutMinutes: 45 },
    { idleScaling: true, idleTimeoutMinutes: 45 },
  ],
])('the idle settings in force with the current scaling %j', async (currentScaling, expected) => {
  const result = { state: 'running', idleScaling: true, idleTimeoutMinutes: 15, currentScaling };
  const api_url = await httpServer((_, response) => response.end(JSON.stringify({ result })));
  const cloud = { service_id: 's', organization_id: 'o', key_id: 'k', key_secret: 'secret', api_url };
  const { source } = load(stringify({ sources: [{ name: 'main', cloud }] }));
  const api = new CloudApi(source.cloud!, source);
  onTestFinished(() => api.close());
  expect(await api.service()).toEqual({ state: 'running', ...expected });
});

test('sources that share a key make at most nine requests in any ten seconds', async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const limits = [RateLimit.join('shared'), RateLimit.join('shared')];
  const times: number[] = [];
  const turns = Array.from({ length: 30 }, (_, i) =>
    limits[i % 2].waitForTurn(new AbortController().signal).then(() => times.push(Date.now())),
  );
  await vi.runAllTimersAsync();
  await Promise.all(turns);
  expect(Math.min(...times.slice(9).map((time, i) => time - times[i]))).toBeGreaterThan(10_000);
});
