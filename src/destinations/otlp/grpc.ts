import {
  Client,
  compressionAlgorithms,
  credentials,
  Metadata,
  status,
  type ChannelOptions,
  type ServiceError,
} from '@grpc/grpc-js';
import { proxyFor, readTls } from '../../net/agent.js';
import { USER_AGENT } from '../../net/request.js';
import type { Outcome } from '../destination.js';
import { readPartialSuccess } from './official.js';
import { readRpcStatus } from './rpc-status.js';
import type { Sender, SenderOptions } from './sender.js';

const METHODS = {
  traces: '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
  logs: '/opentelemetry.proto.collector.logs.v1.LogsService/Export',
  metrics: '/opentelemetry.proto.collector.metrics.v1.MetricsService/Export',
};

const NOT_GRPC = ' If that port is for OTLP/HTTP, use the gRPC one, usually 4317, or the protocol http/protobuf.';

function classify(error: ServiceError, address: string, options: SenderOptions): Outcome {
  const words = error.details
    .slice(0, 500)
    .replace(/(?:Resolution note:)?[.\s]*$/, '')
    .replace(/[.\s]+$/, '');
  const message = `${address} answered ${status[error.code]}: ${words}.`;
  const [details] = error.metadata.get('grpc-status-details-bin');
  const { retryAfterMs } = Buffer.isBuffer(details) ? readRpcStatus(details) : {};
  switch (error.code) {
    case status.INVALID_ARGUMENT:
      return { kind: 'refused', message };
    case status.UNAUTHENTICATED:
    case status.PERMISSION_DENIED:
      return { kind: 'hold', message: `${message} Check ${options.credentials}.` };
    case status.UNIMPLEMENTED:
    case status.NOT_FOUND:
      return {
        kind: 'hold',
        message: `${message} Check the endpoint. If the backend does not take this signal, remove it from \`signals\`.`,
      };
    case status.FAILED_PRECONDITION:
    case status.ALREADY_EXISTS:
      return { kind: 'hold', message: `${message} See the backend's log.` };
    case status.RESOURCE_EXHAUSTED:
      if (retryAfterMs === undefined && /larger than|too large|exceeds.*size/i.test(error.details))
        return { kind: 'too_large', message };
      return { kind: 'retry', message, retryAfterMs };
    default: {
      const fix = words.includes('Protocol error') ? NOT_GRPC : '';
      return { kind: 'retry', message: message + fix, retryAfterMs };
    }
  }
}

const hostAndPort = (url: URL) => `${url.hostname}:${url.port || (url.protocol === 'https:' ? 443 : 80)}`;

/** The library reads only the lower-case proxy variables, so the choice is made here as it is for HTTP. */
function route(endpoint: string): { target: string; options: ChannelOptions } {
  const address = hostAndPort(new URL(endpoint));
  const proxyUrl = proxyFor(endpoint);
  if (!proxyUrl) return { target: address, options: {} };
  const proxy = new URL(proxyUrl);
  const login = proxy.username && `${decodeURIComponent(proxy.username)}:${decodeURIComponent(proxy.password)}`;
  return {
    target: hostAndPort(proxy),
    options: {
      'grpc.default_authority': address,
      'grpc.http_connect_target': `dns:${address}`,
      ...(login && { 'grpc.http_connect_creds': login }),
    },
  };
}

export function createGrpcSender(options: SenderOptions): Sender {
  const url = new URL(options.endpoint);
  const { ca, key, cert } = readTls(options.tls);
  const { target, options: routing } = route(options.endpoint);
  const client = new Client(
    target,
    url.protocol === 'https:' ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(),
    {
      ...routing,
      'grpc.enable_http_proxy': 0,
      'grpc.primary_user_agent': USER_AGENT,
      // The library's own ceiling of two minutes would outlast chtail's backoff.
      'grpc.max_reconnect_backoff_ms': 5000,
      ...(options.compression === 'gzip' && { 'grpc.default_compression_algorithm': compressionAlgorithms.gzip }),
    },
  );
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(options.headers)) {
    metadata.set(name, name.toLowerCase().endsWith('-bin') ? Buffer.from(value, 'base64') : value);
  }
  return {
    send: (body, { signal }) =>
      new Promise((resolve) => {
        client.makeUnaryRequest(
          METHODS[signal],
          (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length),
          (bytes) => readPartialSuccess(bytes, 'protobuf'),
          body,
          metadata,
          { deadline: options.timeout ? Date.now() + options.timeout : Infinity },
          (error, partial) =>
            resolve(error ? classify(error, hostAndPort(url), options) : { kind: 'accepted', ...partial }),
        );
      }),
    close: () => client.close(),
  };
}
