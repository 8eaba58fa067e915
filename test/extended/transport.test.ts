import type { ServerResponse } from 'node:http';
import { Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { otlpTo } from '../support/agent.js';
import { makeCertificates } from '../support/certificates.js';
import { decodeProtobuf, encodeMessage, flatten, type ReceivedSpan } from '../support/otlp.js';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { isQueryPage, relay, tunnel } from '../support/proxy.js';
import { emptyLogs, newReceiver, scene, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers(WITHOUT_OWN_LINES);
beforeEach(() => emptyLogs(servers[0]));

const plant = (rows: number) => plantQueries(servers[0], 'q', { at: `${secondsAgo(3000)} + number * 10e6`, rows });
const idsOf = (spans: ReceivedSpan[]) => spans.map(({ attributes }) => attributes['clickhouse.query_id']).sort();

/** A gRPC trace receiver. `refuse` returns the error for a request, if any. */
async function grpcReceiver(
  credentials: ServerCredentials,
  refuse: (spans: ReceivedSpan[], metadata: Metadata) => object | undefined = () => undefined,
) {
  const server = new Server();
  const spans: ReceivedSpan[] = [];
  const handle = (call, answer) => {
    const error = refuse(call.request.spans, call.metadata);
    if (!error) spans.push(...call.request.spans);
    answer(error, Buffer.alloc(0));
  };
  server.register(
    '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
    handle,
    (bytes: Buffer) => bytes,
    (bytes) => flatten(decodeProtobuf('traces', bytes)),
    'unary',
  );
  const port = await new Promise<number>((resolve) =>
    server.bindAsync('127.0.0.1:0', credentials, (_, bound) => resolve(bound)),
  );
  onTestFinished(() => server.forceShutdown());
  return { port, spans };
}

test('an answer that breaks in any way moves no cursor past what was read', async () => {
  const proxy = await relay(servers[0].url);
  const { agent, receiver } = await scene(proxy.url, {
    batch_size: 10,
    late_window: '1s',
    timeout: '2s',
    poll_interval: '50ms',
  });
  // Ten to a second, because after failures a read is as small as one second.
  const at = `${secondsAgo(3000)} + intDiv(number, 10) * 100e6 + number`;
  const ids = await plantQueries(servers[0], 'q', { at, rows: 200 });
  const ERROR = 'Code: 241. DB::Exception: Memory limit exceeded. (MEMORY_LIMIT_EXCEEDED)';
  const endings: ((response: ServerResponse) => void)[] = [
    (response) => response.end(`\r\n__exception__\r\ntag\r\n${ERROR}\n70 tag\r\n__exception__\r\n`),
    (response) => response.end(`["${ERROR}"]\n`),
    (response) => response.end(`{"exception": "${ERROR}"}\n`),
    (response) => response.end('[1, 2, "half a li'),
    (response) => response.write('', () => response.destroy()),
    (response) => response.end(),
    () => {},
  ];
  proxy.tamper = (sql, answer, response) => {
    if (!isQueryPage(sql) || endings.length === 0) return false;
    const lines = answer.toString().split('\n');
    response.write(`${lines.slice(0, lines.length - 5 - endings.length).join('\n')}\n`);
    endings.shift()!(response);
    return true;
  };
  const running = agent.start('run');
  await eventually(() => receiver.spans.length >= 200);
  expect((await running.stop()).stderr).toMatch(/Memory limit exceeded[^]*was silent for 2 s/);
  expect(endings).toEqual([]);
  expect(idsOf(receiver.spans)).toEqual(ids);
});

test('mutual TLS to the server and over all three protocols, directly and through HTTPS_PROXY', async () => {
  const { agent } = await scene(servers[0].url);
  const { tls, server } = makeCertificates(agent.directory);
  const ids = await plant(3);
  const source = await relay(servers[0].url, server);
  const [protobuf, json] = [await newReceiver({ tls: server }), await newReceiver({ tls: server })];
  const grpc = await grpcReceiver(
    ServerCredentials.createSsl(server.ca, [{ private_key: server.key, cert_chain: server.cert }], true),
  );
  Object.assign(agent.config.sources[0], { url: source.url });
  agent.config.destinations = [
    otlpTo(protobuf.url, { name: 'protobuf', tls }),
    otlpTo(json.url, { name: 'json', protocol: 'http/json', tls }),
    otlpTo(`https://localhost:${grpc.port}`, { name: 'grpc', protocol: 'grpc', signals: ['traces'], tls }),
  ];
  expect((await agent.exec('check')).stdout).toContain('Set tls.ca_file');

  agent.config.sources[0].tls = tls;
  await agent.once();
  const proxy = await tunnel();
  agent.env = { HTTPS_PROXY: proxy.url, NO_PROXY: new URL(json.url).host };
  await agent.exec('reset');
  await agent.once();
  for (const { spans } of [protobuf, json, grpc]) expect(idsOf(spans)).toEqual([...ids, ...ids].sort());
  expect(json.spans).toEqual(protobuf.spans);
  expect([...proxy.ports].sort()).toEqual(
    [Number(new URL(source.url).port), Number(new URL(protobuf.url).port), grpc.port].sort(),
  );
});

test('gRPC answers are classified as HTTP ones are', async () => {
  const ids = await plant(20);
  const metadata = new Metadata();
  const retryInfo = {
    type: 'type.googleapis.com/google.rpc.RetryInfo',
    value: encodeMessage('RetryInfo', { delay: { seconds: 1, nanos: 2e8 } }),
  };
  metadata.set('grpc-status-details-bin', encodeMessage('RpcStatus', { code: 8, details: [retryInfo] }));
  const faults = [
    { code: status.RESOURCE_EXHAUSTED, details: 'slow down', metadata },
    { code: status.UNAUTHENTICATED, details: 'who' },
    { code: status.UNAVAILABLE },
  ];
  const times: number[] = [];
  const grpc = await grpcReceiver(ServerCredentials.createInsecure(), (spans, headers) => {
    times.push(Date.now());
    if (faults.length > 0 || headers.get('x-key')[0] !== 'k') return faults.shift() ?? { code: status.UNAUTHENTICATED };
    if (spans.length > 8) return { code: status.RESOURCE_EXHAUSTED, details: 'grpc: received message larger than max' };
    return idsOf(spans).includes('q7') ? { code: status.INVALID_ARGUMENT, details: 'bad span' } : undefined;
  });
  const { agent } = await scene(
    servers[0].url,
    {},
    { endpoint: `http://127.0.0.1:${grpc.port}`, protocol: 'grpc', signals: ['traces'], headers: { 'x-key': 'k' } },
  );
  const running = agent.start('run');
  await eventually(() => grpc.spans.length >= 19 && /set aside/.test(running.stderr));
  expect(idsOf(grpc.spans)).toEqual(ids.filter((id) => id !== 'q7'));
  expect(times[1] - times[0]).toBeGreaterThanOrEqual(1200);
  expect(running.stderr).toMatch(/UNAUTHENTICATED: who\. Check the credentials/);
});
