import http from 'node:http';
import { describe, expect, test } from 'vitest';
import { sourceOf } from '../support/agent.js';
import { READER } from '../support/clickhouse.js';
import { watch } from '../support/observe.js';
import { logged, newAgent, newReceiver, scene, sharedServers } from '../support/scene.js';
import { httpServer } from '../support/proxy.js';
import { eventually, freePort } from '../support/wait.js';

const servers = sharedServers({ flushMs: 200 });

/** fetch() would replace the Host header and tidy the path. */
function rawStatus(url: string, options: http.RequestOptions): Promise<number | undefined> {
  return new Promise((resolve, reject) => {
    http.get(url, options, (response) => resolve(response.resume().statusCode)).on('error', reject);
  });
}

describe('health and metrics', () => {
  test('a backend outage fails /readyz and not /healthz, and the counters match what arrived', async () => {
    const { agent: chtail, receiver } = await scene(servers[0]!.url, {}, { headers: { key: 'backend-secret' } });
    const agent = await watch(chtail);
    await agent.ready();
    const stream = { source: 'test', table: 'query_log', destination: 'backend' };
    for (const name of ['rows_late', 'rows_refused', 'gaps', 'retries'])
      expect(await agent.values(`chtail_${name}_total`, stream), name).toEqual([0]);
    expect(await agent.values('chtail_node_up')).toEqual([1]);

    receiver.answer = () => ({ status: 401 });
    await servers[0]!.sql('SELECT 1', { params: { query_id: 'held' } });
    await eventually(async () => (await agent.values('chtail_lag_seconds', stream))[0]! > 1);
    await eventually(async () => (await agent.values('chtail_destination_up')).join() === '0');
    expect(await agent.values('chtail_source_up')).toEqual([1]);
    expect(await agent.get('/readyz')).toMatchObject({ status: 503, text: expect.stringMatching(/backend.*401/) });
    expect((await agent.get('/healthz')).status).toBe(200);
    for (const path of ['/readyz', '/metrics', '/api/status'])
      expect((await agent.get(path)).text).not.toMatch(new RegExp(`backend-secret|${READER.password}`));

    receiver.answer = () => undefined;
    await agent.ready();
    expect(receiver.ids('spans', 'held')).toEqual(['held']);
    expect(await agent.values('chtail_rows_sent_total', stream)).toEqual([receiver.ids('spans', '').length]);
    expect(await agent.values('chtail_destination_up')).toEqual([1]);
    expect(Math.max(...(await agent.values('chtail_retries_total')))).toBeGreaterThan(0);
    expect((await agent.running.stop()).code).toBe(0);
  });

  test('a server outage fails /readyz, which names nothing while the page is off', async () => {
    const { agent: chtail } = await scene(`http://127.0.0.1:${await freePort()}`);
    chtail.config.http = { status_page: false };
    const agent = await watch(chtail);
    await eventually(async () => (await agent.get('/readyz')).text === 'not shipping\na source is down\n');
    expect((await agent.get('/healthz')).status).toBe(200);
    expect(await agent.values('chtail_source_up')).toEqual([0]);
    for (const path of ['/', '/api/status']) expect((await agent.get(path)).status).toBe(404);
  });

  test('a Cloud service that falls asleep is ready, and has no lag', async () => {
    let state = 'running';
    const origin = await httpServer((request, response) =>
      response.end(
        request.url!.includes('prometheus') ? '' : JSON.stringify({ result: { state, idleScaling: false } }),
      ),
    );
    const cloud = { service_id: 's', key_id: 'k', key_secret: 'x', organization_id: 'o', api_url: origin };
    const { agent: chtail } = await scene(servers[0]!.url, { cloud: { ...cloud, query_url: origin } });
    const agent = await watch(chtail);
    await agent.ready();
    expect(await agent.values('chtail_lag_seconds')).not.toEqual([]);

    state = 'idle';
    await eventually(async () => (await agent.values('chtail_source_paused'))[0] === 1);
    expect(await agent.values('chtail_lag_seconds')).toEqual([]);
    expect(await agent.values('chtail_source_up')).toEqual([1]);
    expect((await agent.get('/readyz')).status).toBe(200);
  });

  test('a port in use stops `run` with the cause, and does not concern `run --once`', async () => {
    const { agent } = await scene(servers[0]!.url);
    const port = Number(new URL(await httpServer(() => {})).port);
    agent.config.http = { listen: port };
    const { code, stderr } = await agent.exec('run');
    expect(code).toBe(1);
    expect(stderr).toContain(`cannot listen on 127.0.0.1:${port}: the port is in use`);
    expect((await agent.exec('run', '--once')).code).toBe(0);
  });

  test('an agent with neither `http` nor `self_telemetry` loads none of their libraries', async () => {
    const { agent } = await scene(servers[0]!.url);
    agent.env = { NODE_DEBUG: 'module' };
    const running = agent.start('run');
    await eventually(() => running.stderr.includes('found ClickHouse'));
    expect(running.stderr).toContain('better-sqlite3');
    expect(running.stderr.match(/node_modules\/(prom-client|@opentelemetry\/sdk-node)/)?.[0]).toBeUndefined();
  });
});

test("the page's data is masked, cached, and only for a loopback Host", async () => {
  const server = servers[0]!;
  await server.sql("SELECT count() FROM numbers(5000000) WHERE toString(number) != 'private'", { user: 'alice' });
  await server.flush();
  const source = { metrics: { interval: '200ms' }, poll_interval: '5s' };
  const agent = await watch((await scene(server.url, source, { signals: ['traces'] })).agent);
  const node = new URLSearchParams(await eventually(async () => (await agent.json('/api/status')).charted[0]));

  await eventually(async () => (await agent.json(`/api/usage?${node}`)).charts.cpu.query);
  expect((await agent.json(`/api/usage?${node}`)).costliest.users[0]).toMatchObject({ name: 'alice', queries: 1 });
  const answers = await Promise.all([1, 2, 3].map(() => agent.json(`/api/shapes?${node}`)));
  expect(answers[2].shapes[0].text).toBe('SELECT count() FROM numbers(?) WHERE toString(number) != ?');
  expect(await agent.json(`/api/shapes?${node}`)).toEqual(answers[0]);
  const reads = "SELECT count() FROM system.query_log WHERE type = 'QueryFinish' AND query LIKE '%AS r_calls%'";
  await eventually(async () => (await server.flush(), (await server.quietly(reads)) !== '0'));
  expect(await server.quietly(reads)).toBe('1');

  expect((await agent.get('/')).headers.get('content-security-policy')).toContain("default-src 'none'");
  for (const path of ['/', '/api/status', `/api/usage?${node}`, `/api/shapes?${node}`]) {
    for (const host of ['example.test', 'localhost.example.test:80', '127.0.0.1.example.test'])
      expect(await rawStatus(agent.url, { path, headers: { host } }), host + path).toBe(403);
    expect(await rawStatus(agent.url, { path, headers: { host: 'localhost:8080' } })).toBe(200);
  }
  for (const path of ['/../package.json', '/%2e%2e/package.json', '//', '/%', '/api/usage?source=test&node=none'])
    expect(await rawStatus(agent.url, { path }), path).toBe(404);
  expect(await rawStatus(agent.url, { method: 'DELETE' })).toBe(405);
});

describe('self-telemetry', () => {
  test('sends polls and the log to its own endpoint, whatever the OTEL_* variables say', async () => {
    const [own, other] = [await newReceiver(), await newReceiver()];
    const { agent, receiver } = await scene(servers[0]!.url);
    agent.config.self_telemetry = { endpoint: own.url, headers: { 'x-own': 'yes' } };
    agent.env = {
      OTEL_EXPORTER_OTLP_ENDPOINT: other.url,
      OTEL_EXPORTER_OTLP_HEADERS: 'x-shipping=secret',
      OTEL_EXPORTER_OTLP_LOGS_HEADERS: 'x-shipping=secret',
      OTEL_METRICS_EXPORTER: 'console',
      OTEL_TRACES_SAMPLER: 'always_off',
      OTEL_SERVICE_NAME: 'database',
      OTEL_LOG_LEVEL: 'debug',
    };
    const { stdout } = await agent.once();

    const poll = own.spans.find(({ name }) => name === 'poll')!;
    expect(poll.attributes).toEqual({ 'chtail.source': 'test', 'chtail.destination': 'backend' });
    expect(Object.keys(poll.resource).sort()).toEqual(['host.name', 'service.name', 'service.version']);
    expect(poll.resource['service.name']).toBe('chtail');
    expect(own.logs.find(({ body }) => body.startsWith('found ClickHouse'))).toMatchObject({
      traceId: poll.traceId,
      attributes: { 'chtail.source': 'test' },
    });
    expect(own.logs.at(-1)!.body).toBe('stopped');
    for (const { headers } of own.requests)
      expect([headers['x-own'], headers['x-shipping']]).toEqual(['yes', undefined]);
    expect(new Set(receiver.spans.map(({ resource }) => resource['service.name']))).toEqual(new Set(['database']));
    expect([other.requests, stdout]).toEqual([[], '']);
  });

  test('a signal that is switched off is not sent, and a refusal is logged once', async () => {
    const own = await newReceiver();
    own.answer = () => ({ status: 401 });
    const { agent } = await scene(servers[0]!.url);
    agent.config.self_telemetry = { endpoint: own.url, traces: false };
    const { stderr } = await agent.once();
    expect(new Set(own.requests.map(({ signal }) => signal))).toEqual(new Set(['logs']));
    expect(logged(stderr, /self_telemetry: cannot send/)).toHaveLength(1);
  });

  test('an endpoint that never answers holds up no shipping, and the exit only by its 2 s', async () => {
    const receiver = await newReceiver();
    const agent = newAgent({
      sources: [sourceOf(servers[0]!.url)],
      destinations: [{ name: 'backend', type: 'otlp', endpoint: receiver.url }],
      self_telemetry: { endpoint: await httpServer(() => {}) },
    });
    const running = agent.start('run');
    await servers[0]!.sql('SELECT 1', { params: { query_id: 'unhurt' } });
    await eventually(() => receiver.querySpan('unhurt'));
    const askedAt = Date.now();
    expect((await running.stop()).code).toBe(0);
    // The documented delay is 2 s, and the rest is for a busy machine. The exporter's own timeout would be 10 s.
    expect(Date.now() - askedAt).toBeLessThan(4500);
  });
});
