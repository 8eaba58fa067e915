import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import { jobRecords } from '../../src/tables/asynchronous-loader.js';
import { commands, configKeys, environmentVariables } from '../releases/input-names.js';
import { lostNames, readRelease, RELEASES } from '../releases/releases.js';

test('a lost name and a lost place are both reported, and a new one is not', () => {
  const released = { 'chtail run': ['--once', '--config='], 'chtail tap': [] };
  expect(lostNames(released, { 'chtail run': ['--once=', '--config='], 'chtail new': [] })).toEqual([
    'chtail run: --once',
    'chtail tap',
  ]);
  expect(RELEASES).toContain('0.1.0');
});

// No test server has a failed job, so the recordings lack this event.
test('a failed loader job still gives the event clickhouse.loader_job', () => {
  const [config] = parseConfig({ sources: [{ name: 'a', url: 'http://localhost:8123' }] }).sources;
  const times = { scheduledUs: 1, enqueuedUs: 2, startedUs: 3, finishedUs: 4 };
  const job = { id: 1, name: 'load', status: 'FAILED', dependencies: [], pool: 'P', executionPool: 'P', exception: '' };
  expect(jobRecords({ ...job, ...times }, { node: 'n', firstUs: 1 }, config).log?.eventName).toBe(
    'clickhouse.loader_job',
  );
});

describe.each(RELEASES)('what release %s took from its users', (version) => {
  const released = JSON.parse(readRelease(version, 'inputs.json'));

  test('every command and flag is still there', async () => {
    expect(lostNames(released.commands, await commands())).toEqual([]);
  });

  test('every config key is still there, with the values that it took', () => {
    expect(lostNames(released.configKeys, configKeys())).toEqual([]);
  });

  test('every environment variable still changes the config', () => {
    expect(lostNames({ environment: released.environment }, { environment: environmentVariables() })).toEqual([]);
  });
});
