import { createAgent } from '../../net/agent.js';
import { showUrl } from '../../net/explain.js';
import { exchange } from '../../net/request.js';
import type { Signal } from '../../signals/records.js';
import type { Outcome } from '../destination.js';
import { classifyNetworkError } from '../network-failure.js';
import { classifyHttp } from './classify-http.js';
import type { Request } from './error-text.js';
import { compress } from './gzip.js';
import type { Encoding } from './official.js';
import type { Sender, SenderOptions } from './sender.js';

const CONTENT_TYPES = { protobuf: 'application/x-protobuf', json: 'application/json' };

function signalUrl(endpoint: string, signal: Signal): string {
  const url = new URL(endpoint);
  url.pathname = `${url.pathname.replace(/\/$/, '')}/v1/${signal}`;
  return url.href;
}

export function createHttpSender(options: SenderOptions, encoding: Encoding, exactEndpoint: boolean): Sender {
  const agent = createAgent(options.endpoint, options.tls, { keepAlive: true });
  const gzipped = options.compression === 'gzip';
  const headers = {
    ...options.headers,
    'content-type': CONTENT_TYPES[encoding],
    ...(gzipped && { 'content-encoding': 'gzip' }),
  };

  async function post(body: Promise<Uint8Array> | Uint8Array, signal: Signal, request: Request): Promise<Outcome> {
    const url = exactEndpoint ? options.endpoint : signalUrl(options.endpoint, signal);
    try {
      const response = await exchange({ url, agent, headers, body: await body }, options.timeout);
      return classifyHttp(response, { ...request, url: showUrl(url), credentials: options.credentials });
    } catch (error) {
      return classifyNetworkError(url, error);
    }
  }

  return {
    send: (plain, { signal, records }) =>
      post(gzipped ? compress(plain) : plain, signal, { records, requestBytes: plain.length }),
    close: () => agent.destroy(),
  };
}
