import { buffer } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { Collector, PROTOCOLS, type CollectorOptions, type Protocol } from '../support/collector.js';
import { httpServer } from '../support/proxy.js';
import { everySignal, logs, range } from '../support/sample-batches.js';
import { eventually } from '../support/wait.js';
import { deliver, openDestination } from './destinations.js';

const deployed = (name: string) => fileURLToPath(new URL(`../../deploy/collector/${name}`, import.meta.url));
const uids = (numbers: number[]) => new Set(numbers.map((n) => `uid-${n}`));

/** A Collector in front of a stand-in backend, which answers with `backend.status` and starts out unavailable. */
async function setUp(options: CollectorOptions, protocol: Protocol = 'http/protobuf') {
  const backend = { status: 503, refusals: 0, paths: new Set<string>(), uids: new Set<string>() };
  const url = await httpServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (body && backend.status === 200) {
      backend.paths.add(request.url!);
      // The next byte on the wire is a field's tag, never a digit.
      for (const [uid] of gunzipSync(body)
        .toString()
        .matchAll(/uid-\d+/g))
        backend.uids.add(uid);
    } else backend.refusals++;
    response.writeHead(backend.status).end();
  });
  const env = { BACKEND_ENDPOINT: url };
  const collector = await Collector.start({ ...options, env });
  onTestFinished(() => collector.stop());
  const destination = await openDestination({ type: 'otlp', protocol, endpoint: collector.endpoint(protocol) });
  return { backend, collector, destination };
}

test.each(PROTOCOLS)('config.yaml acknowledges over %s only what the backend has', async (protocol) => {
  const { backend, collector, destination } = await setUp({ files: [deployed('config.yaml')] }, protocol);
  const batches = everySignal(range(0, 10));
  for (const batch of batches) expect(await destination.send(batch)).toMatchObject({ kind: 'retry' });
  backend.status = 401;
  for (const batch of batches) expect(await destination.send(batch)).toMatchObject({ kind: 'hold' });

  await collector.kill();
  backend.status = 200;
  expect(await destination.send(logs([0]))).toMatchObject({ kind: 'retry' });
  await collector.boot();
  await eventually(async () => (await destination.send(logs([]))).kind === 'accepted');

  await deliver(destination, batches);
  expect(backend.uids).toEqual(uids(range(0, 10)));
  expect(backend.paths).toEqual(new Set(['/v1/traces', '/v1/logs', '/v1/metrics']));
});

test.each(PROTOCOLS)("over %s, the backend's answer keeps its meaning behind config.yaml", async (protocol) => {
  const { backend, destination } = await setUp({ files: [deployed('config.yaml')] }, protocol);
  const meanings = {
    400: { kind: 'refused' },
    404: { kind: 'hold', signalNotTaken: true },
    413: { kind: 'too_large' },
    429: { kind: 'retry', suspect: undefined, notStored: true },
    500: { kind: 'retry', suspect: 'content', notStored: false },
    502: { kind: 'retry', suspect: undefined, notStored: false },
  };
  for (const [status, meaning] of Object.entries(meanings)) {
    backend.status = Number(status);
    expect(await destination.send(logs([0, 1])), status).toMatchObject(meaning);
  }
});

/** Has records 0 to 19 acknowledged during an outage, kills the Collector, ends the outage and sends record 20. */
async function arrivalsAfterKill(options: CollectorOptions): Promise<Set<string>> {
  const { backend, collector, destination } = await setUp(options);
  await deliver(destination, [logs(range(0, 10)), logs(range(10, 20))]);
  await eventually(() => backend.refusals > 0);
  await collector.kill();
  backend.status = 200;
  await collector.boot();
  await eventually(async () => (await destination.send(logs([20]))).kind === 'accepted');
  await eventually(() => backend.uids.has('uid-20'));
  return backend.uids;
}

test('disk-queue.yaml keeps what it acknowledged across a kill', async () => {
  const files = [deployed('config.yaml'), deployed('disk-queue.yaml')];
  expect(await arrivalsAfterKill({ files })).toEqual(uids(range(0, 21)));
});

test("the Collector's defaults lose what they acknowledged", async () => {
  const exporters = { otlp_http: { endpoint: '${env:BACKEND_ENDPOINT}' } };
  expect(await arrivalsAfterKill({ exporters })).toEqual(uids([20]));
});
