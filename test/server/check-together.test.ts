import { expect, onTestFinished, test } from 'vitest';
import { checkDestination } from '../../src/check/destination.js';
import { checkTogether } from '../../src/check/together.js';
import { createDestination } from '../../src/destinations/index.js';
import { parseConfig } from '../../src/load-config.js';
import { Source } from '../../src/source/source.js';
import { otlpTo, sourceOf } from '../support/agent.js';
import { httpServer } from '../support/proxy.js';
import { everySignal } from '../support/sample-batches.js';
import { sharedServers } from '../support/scene.js';

const servers = sharedServers({ users: { collector: {}, writer: {} } });
const OTLP = otlpTo('http://127.0.0.1:4318');

/** Each warning's text and fix, for sources that differ from the plain one as given. */
async function findings(changes: object[], destinations: object[] = [OTLP]): Promise<string[]> {
  const config = parseConfig({ sources: changes.map((more) => sourceOf(servers[0].url, more)), destinations });
  const sources = config.sources.map((source) => new Source(source, config.destinations));
  onTestFinished(() => sources.forEach((source) => source.close()));
  await Promise.all(sources.map((source) => source.discover(false)));
  const found = await checkTogether(sources, config.destinations);
  return found.filter(({ level }) => level !== 'ok').map(({ text, fix }) => `${text}\n${fix}`);
}

test('two sources that would write the same series', async () => {
  const withSecond = (more: object, destinations?: object[]) =>
    findings([{}, { name: 'again', ...more }], destinations);
  const warning = [
    expect.stringMatching(/^sources test and again would write the same series.*clickhouse[^]*`service_name`/),
  ];
  expect(await withSecond({})).toEqual(warning);
  expect(await withSecond({ attributes: { team: 'data' } })).toEqual(warning);
  expect(await withSecond({ service_name: 'other' })).toEqual([]);
  expect(await withSecond({ attributes: { 'service.namespace': 'eu' } })).toEqual([]);
  expect(await withSecond({ metrics: { enabled: false } })).toEqual([]);
  expect(await withSecond({}, [{ ...OTLP, signals: ['logs'] }])).toEqual([]);
});

test('a backend that stores into the tailed server', async () => {
  const [server] = servers;
  const own = { name: 'own', type: 'clickhouse', url: server.url, username: 'writer' };
  const writer = await createDestination(
    parseConfig({ sources: [sourceOf(server.url)], destinations: [own] }).destinations[0],
  );
  for (const batch of everySignal([0])) expect((await writer.send(batch)).kind).toBe('accepted');
  await writer.close();
  await server.flush();
  const about = (query_log: object = {}, otlp: object = OTLP) => findings([{ query_log }], [otlp, own]);
  expect(await about()).toEqual([]);

  await server.quietly('CREATE DATABASE signoz_logs');
  for (const table of ['signoz_logs.logs_v2', 'default.otel_logs'])
    await server.quietly(`CREATE TABLE ${table} (n UInt8) ORDER BY n`);
  await server.sql('INSERT INTO default.otel_logs VALUES (1)', { user: 'collector' });
  await server.flush();
  expect(await about()).toEqual([
    expect.stringMatching(
      /database default, written by collector\n[^]*source, add collector to query_log.exclude_users/,
    ),
    expect.stringMatching(/database signoz_logs\n[^]*add signoz_logs to query_log.exclude_databases/),
  ]);
  expect(await about({ exclude_users: ['collector'], exclude_databases: ['signoz_logs'] })).toEqual([]);
  expect(await about({}, { ...OTLP, signals: ['metrics'] })).toEqual([]);
  expect(await about({}, { name: 'datadog', type: 'datadog', api_key: 'key' })).toEqual([]);
});

test.each([
  [422, 'error at least one valid stream is required for ingestion', 'ok'],
  [400, 'empty request body', 'warn'],
  [400, 'Bad Request', 'fail'],
])('an empty request that draws %i "%s" is %s', async (status, text, level) => {
  const endpoint = await httpServer((_, response) => response.writeHead(status).end(text));
  const config = parseConfig({
    sources: [sourceOf(servers[0].url)],
    destinations: [otlpTo(endpoint, { signals: ['logs'] })],
  });
  expect(await checkDestination(config.destinations[0], config)).toMatchObject([{ level }]);
});
