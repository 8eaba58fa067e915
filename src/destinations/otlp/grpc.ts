import { setMaxListeners } from 'node:events';
import {
  Client,
  compressionAlgorithms,
  connectivityState,
  credentials,
  Metadata,
  status,
  type ChannelOptions,
  type ClientUnaryCall,
} from '@grpc/grpc-js';
import { deadline } from '../../net/abort.js';
import { readTls } from '../../net/agent.js';
import { openTunnel, proxyFor, type Proxy } from '../../net/proxy.js';
import { USER_AGENT } from '../../net/request.js';
import type { Outcome } from '../destination.js';
import { classifyNetworkError } from '../network-failure.js';
import { classifyGrpc } from './classify-grpc.js';
import { readPartialSuccess } from './official.js';
import type { Sender, SenderOptions } from './sender.js';

const METHODS = {
  traces: '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
  logs: '/opentelemetry.proto.collector.logs.v1.LogsService/Export',
  metrics: '/opentelemetry.proto.collector.metrics.v1.MetricsService/Export',
};

const CHANNEL_OPTIONS: ChannelOptions = {
  'grpc.enable_http_proxy': 0,
  'grpc.primary_user_agent': USER_AGENT,
  // The library's own ceiling of two minutes would outlast chtail's backoff.
  'grpc.max_reconnect_backoff_ms': 5000,
  // Without this, a new channel would share the connection that the old one was closed for.
  'grpc.use_local_subchannel_pool': 1,
  // This finds a dead connection where `timeout` is 0. A Go server closes one that pings more often.
  'grpc.keepalive_time_ms': 300_000,
};

const hostAndPort = (url: URL) => `${url.hostname}:${url.port || (url.protocol === 'https:' ? 443 : 80)}`;

/** The library reads only the lower-case proxy variables, so the choice is made here as it is for HTTP. */
function throughProxy(address: string, { login }: Proxy): ChannelOptions {
  return {
    'grpc.default_authority': address,
    'grpc.http_connect_target': `dns:${address}`,
    ...(login && { 'grpc.http_connect_creds': login }),
  };
}

export function createGrpcSender(options: SenderOptions): Sender {
  const url = new URL(options.endpoint);
  const address = hostAndPort(url);
  const proxy = proxyFor(options.endpoint);
  if (proxy?.origin.startsWith('https:')) {
    // The library would speak plain HTTP to it, and so send the proxy's password in clear text.
    const message = `gRPC cannot go through the https:// proxy ${proxy.origin}. Use the protocol http/protobuf, or add ${url.hostname} to NO_PROXY.`;
    return { send: async () => ({ kind: 'hold', message }), close() {} };
  }

  const { ca, key, cert } = readTls(options.tls);
  const connect = () =>
    new Client(
      proxy ? hostAndPort(new URL(proxy.origin)) : address,
      url.protocol === 'https:' ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(),
      {
        ...CHANNEL_OPTIONS,
        ...(proxy && throughProxy(address, proxy)),
        ...(options.compression === 'gzip' && { 'grpc.default_compression_algorithm': compressionAlgorithms.gzip }),
      },
    );
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(options.headers)) {
    metadata.set(name, name.toLowerCase().endsWith('-bin') ? Buffer.from(value, 'base64') : value);
  }
  let client = connect();
  const closing = new AbortController();
  // Each stream may be waiting for the proxy at once.
  setMaxListeners(0, closing.signal);
  const inFlight = new Set<ClientUnaryCall>();

  /** The library neither reports a proxy's answer nor stops waiting for it, so the proxy is tried first. */
  async function tryProxy(via: Proxy): Promise<void> {
    if (client.getChannel().getConnectivityState(false) === connectivityState.READY) return;
    const attempt = new AbortController();
    const abort = () => attempt.abort();
    const signals = [deadline(options.timeout), closing.signal];
    for (const signal of signals) signal.addEventListener('abort', abort);
    try {
      (await openTunnel(via, address, attempt.signal)).destroy();
    } finally {
      for (const signal of signals) signal.removeEventListener('abort', abort);
    }
  }

  /** The library stays on a connection that has gone silent for as long as the system keeps it open. */
  function reconnect(silent: Client): void {
    if (client !== silent || closing.signal.aborted) return;
    client = connect();
    silent.close();
  }

  return {
    async send(body, { signal, records }) {
      const endsAt = options.timeout ? Date.now() + options.timeout : Infinity;
      try {
        if (proxy) await tryProxy(proxy);
        closing.signal.throwIfAborted();
      } catch (error) {
        return classifyNetworkError(options.endpoint, error);
      }
      const used = client;
      const about = { address, records, requestBytes: body.length, credentials: options.credentials };
      return new Promise<Outcome>((resolve) => {
        const call = used.makeUnaryRequest(
          METHODS[signal],
          (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length),
          (bytes) => readPartialSuccess(bytes, 'protobuf'),
          body,
          metadata,
          { deadline: endsAt },
          (error, partial) => {
            inFlight.delete(call);
            if (error?.code === status.DEADLINE_EXCEEDED) reconnect(used);
            resolve(error ? classifyGrpc(error, about) : { kind: 'accepted', ...partial });
          },
        );
        inFlight.add(call);
      });
    },
    close() {
      closing.abort();
      for (const call of inFlight) call.cancel();
      client.close();
    },
  };
}
