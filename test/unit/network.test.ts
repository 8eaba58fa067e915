import { mkdtempSync, rmSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { stringify } from 'yaml';
import { createHttpTransport } from '../../src/clickhouse/http-transport.js';
import { CloudApi } from '../../src/clickhouse/cloud/api.js';
import { IdleGuard } from '../../src/clickhouse/cloud/idle-guard.js';
import { createQueryApiTransport } from '../../src/clickhouse/cloud/query-transport.js';
import { createDestination } from '../../src/destinations/index.js';
import { makeCertificates } from '../support/certificates.js';
import { load, sourceWith } from '../support/config.js';
import { httpServer, serve, splice } from '../support/proxy.js';
import { eventually, freePort } from '../support/wait.js';

const PROBE = { signal: 'traces', resource: {}, records: [] } as const;

beforeEach(() => {
  for (const name of Object.keys(process.env).filter((each) => /_proxy$/i.test(each))) vi.stubEnv(name, undefined);
});
afterEach(() => vi.unstubAllEnvs());

async function destinationOf(written: object) {
  const [config] = load(
    sourceWith() + stringify({ destinations: [{ name: 'd', timeout: '20s', ...written }] }),
  ).destinations;
  const destination = await createDestination(config);
  onTestFinished(() => destination.close());
  return destination;
}

/** Takes connections and never answers. */
async function silentServer() {
  const open = new Set<net.Socket>();
  let received = '';
  const server = net.createServer((socket) => {
    open.add(socket.on('close', () => open.delete(socket)));
    socket.on('data', (bytes) => (received += bytes));
  });
  return { address: `127.0.0.1:${await serve(server)}`, open, received: () => received };
}

/** Answers every request, and every CONNECT, with `status`. */
async function refusingProxy(status: number): Promise<string> {
  const server = http
    .createServer((_, response) => response.writeHead(status, { 'content-type': 'text/html' }).end('<p>Denied'))
    .on('connect', (_, client) => client.end(`HTTP/1.1 ${status} No\r\n\r\n`));
  return `127.0.0.1:${await serve(server)}`;
}

const KINDS: [string, (url: string) => object][] = [
  ['OTLP over HTTP', (endpoint) => ({ type: 'otlp', endpoint })],
  ['OTLP over gRPC', (endpoint) => ({ type: 'otlp', protocol: 'grpc', endpoint })],
  ['Datadog', (endpoint) => ({ type: 'datadog', api_key: 'k'.repeat(32), endpoint })],
  ['ClickHouse', (url) => ({ type: 'clickhouse', url })],
];

describe.each(KINDS)('%s', (_, to) => {
  test('a proxy that never answers CONNECT is reported in time, and its connection is closed', async () => {
    const proxy = await silentServer();
    vi.stubEnv('HTTPS_PROXY', `http://${proxy.address}`);
    const destination = await destinationOf({ ...to(`https://localhost:${await freePort()}`), timeout: '200ms' });
    expect(await destination.send(PROBE)).toMatchObject({
      kind: 'retry',
      message: expect.stringMatching(new RegExp(`the proxy http://${proxy.address}.* in time`)),
    });
    await eventually(() => proxy.open.size === 0);
  });

  test('closing ends a request that has no time limit', async () => {
    const server = await silentServer();
    for (const proxied of [false, true]) {
      if (proxied) vi.stubEnv('HTTPS_PROXY', `http://${server.address}`);
      const destination = await destinationOf({ ...to(`https://${server.address}`), timeout: 0 });
      const before = server.received();
      const sending = destination.send(PROBE);
      await eventually(() => server.received() !== before);
      await destination.close();
      expect((await sending).kind).toBe('retry');
    }
  });

  test.each([
    [403, 'https', 'NO_PROXY'],
    [403, 'http', 'NO_PROXY'],
    [407, 'https', 'user and password in HTTPS_PROXY'],
    [407, 'http', 'user and password in HTTPS_PROXY'],
  ])("a proxy's %i for an %s address is the proxy's", async (status, scheme, fix) => {
    const proxy = await refusingProxy(status);
    vi.stubEnv(`${scheme.toUpperCase()}_PROXY`, `me:proxy-hunter2@${proxy}`);
    const { kind, message } = await (await destinationOf(to(`${scheme}://localhost:${await freePort()}`))).send(PROBE);
    expect(kind).toBe('hold');
    expect(message).toContain(`the proxy http://${proxy} answered ${status}`);
    expect(message).toContain(fix);
    expect(message).not.toMatch(/api_key|headers|hunter2/);
  });

  test('a refused connection has stored nothing', async () => {
    const destination = await destinationOf(to(`http://127.0.0.1:${await freePort()}`));
    expect(await destination.send(PROBE)).toMatchObject({ kind: 'retry', notStored: true });
  });
});

test.each(KINDS.filter(([name]) => !name.includes('gRPC')))(
  '%s: an answer that trickles ends at the timeout, and may have been stored',
  async (_, to) => {
    const url = await httpServer((__, response) => {
      const timer = setInterval(() => response.write(' '), 20);
      response.on('close', () => clearInterval(timer));
    });
    expect(await (await destinationOf({ ...to(url), timeout: '1s' })).send(PROBE)).toMatchObject({
      kind: 'retry',
      notStored: false,
      message: expect.stringContaining('no answer in time'),
    });
  },
);

test('a certificate that is not trusted has stored nothing', async () => {
  const directory = mkdtempSync(`${tmpdir()}/chtail-tls-`);
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const endpoint = await httpServer((_, response) => response.end(), makeCertificates(directory).server);
  expect(await (await destinationOf({ type: 'otlp', endpoint })).send(PROBE)).toMatchObject({
    notStored: true,
    message: expect.stringContaining('tls.ca_file'),
  });
});

test("a proxy's password is hidden where a backend repeats it", async () => {
  const proxy = await httpServer(({ headers }, response) =>
    response.writeHead(502).end(`bad login ${atob(headers['proxy-authorization']!.slice(6))}`),
  );
  vi.stubEnv('HTTP_PROXY', proxy.replace('//', '//me:p%40ss-hunter2@'));
  const { message } = await (await destinationOf({ type: 'otlp', endpoint: proxy })).send(PROBE);
  expect(message).toContain('bad login me:[hidden]');
});

test('gRPC sends nothing to an https:// proxy', async () => {
  const proxy = await silentServer();
  vi.stubEnv('HTTPS_PROXY', `https://me:proxy-hunter2@${proxy.address}`);
  const destination = await destinationOf({ type: 'otlp', protocol: 'grpc', endpoint: `https://${proxy.address}` });
  expect(await destination.send(PROBE)).toMatchObject({
    kind: 'hold',
    message: expect.stringContaining('http/protobuf'),
  });
  expect(proxy.open.size).toBe(0);
});

test('gRPC leaves a connection that has gone silent', async () => {
  const server = new Server();
  const same = (bytes: Buffer) => bytes;
  const method = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
  server.register(method, (_, answer) => answer(null, Buffer.alloc(0)), same, same, 'unary');
  const port = await new Promise<number>((resolve) =>
    server.bindAsync('127.0.0.1:0', ServerCredentials.createInsecure(), (_, bound) => resolve(bound)),
  );
  onTestFinished(() => server.forceShutdown());
  const clients: net.Socket[] = [];
  const front = await serve(net.createServer((client) => (clients.push(client), splice(client, port))));
  const endpoint = `http://127.0.0.1:${front}`;
  const destination = await destinationOf({ type: 'otlp', protocol: 'grpc', endpoint, timeout: '1s' });
  const accepted = async () => (await destination.send(PROBE)).kind === 'accepted';
  await eventually(accepted);

  for (const client of clients) client.unpipe().pause();
  expect(await destination.send(PROBE)).toMatchObject({ kind: 'retry', notStored: false });
  await eventually(accepted, 20_000);
});

describe('a source', () => {
  async function linksTo(url: string) {
    const cloud = {
      service_id: 's',
      organization_id: 'o',
      key_id: 'k',
      key_secret: 'cloud-hunter2',
      api_url: url,
      query_url: url,
    };
    const { source } = load(stringify({ sources: [{ name: 'main', cloud, timeout: '1s' }] }));
    const api = new CloudApi(source.cloud!, source);
    const direct = createHttpTransport(source, url);
    const transports = [direct, createQueryApiTransport(source, source.cloud!), new IdleGuard(api).guarding(direct)];
    onTestFinished(() => [api, ...transports].forEach((each) => each.close()));
    return { api, transports };
  }

  test('stops waiting for a silent proxy, and closes the connection', async () => {
    const proxy = await silentServer();
    vi.stubEnv('HTTPS_PROXY', `http://${proxy.address}`);
    const { api, transports } = await linksTo(`https://localhost:${await freePort()}`);
    await Promise.all([
      expect(api.service()).rejects.toThrow('did not answer in time'),
      ...transports.map((each) => expect(each.request('SELECT 1', AbortSignal.timeout(200))).rejects.toThrow(/./)),
    ]);
    await eventually(() => proxy.open.size === 0);
  });

  test("reports a proxy's 403 as the proxy's", async () => {
    vi.stubEnv('HTTPS_PROXY', `http://${await refusingProxy(403)}`);
    const { api, transports } = await linksTo(`https://localhost:${await freePort()}`);
    const attempts = [
      api.service(),
      ...transports.map((each) => each.request('SELECT 1', new AbortController().signal)),
    ];
    await Promise.all(attempts.map((attempt) => expect(attempt).rejects.toThrow(/the proxy \S+ answered 403/)));
  });
});
