import { createAgent } from '../../net/agent.js';
import { showUrl } from '../../net/explain.js';
import { exchange } from '../../net/request.js';
import type { Signal } from '../../signals/records.js';
import { classifyNetworkError } from '../network-failure.js';
import { classifyHttp } from './classify-http.js';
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
  return {
    async send(plain, { signal, records }) {
      const url = exactEndpoint ? options.endpoint : signalUrl(options.endpoint, signal);
      try {
        const body = gzipped ? await compress(plain) : plain;
        const response = await exchange({ url, agent, headers, body }, options.timeout);
        const { credentials } = options;
        return classifyHttp(response, {
          url: showUrl(url),
          records,
          requestBytes: plain.length,
          credentials,
        });
      } catch (error) {
        return classifyNetworkError(url, error);
      }
    },
    close: () => agent.destroy(),
  };
}
