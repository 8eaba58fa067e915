import type { Batch } from '../../signals/records.js';
import type { Destination } from '../destination.js';
import type { OtlpConfig } from './config.js';
import { encode } from './encode.js';
import { createHttpSender } from './http.js';
import type { Sender } from './sender.js';

/** A backend may echo the request's headers in its error. */
function withoutSecrets(message: string, headers: Record<string, string>): string {
  const values = Object.values(headers).flatMap((value) => {
    const [scheme, token = ''] = value.split(' ');
    const login = scheme === 'Basic' ? Buffer.from(token, 'base64').toString() : '';
    return [value, token, login.slice(login.indexOf(':') + 1)];
  });
  return values
    .filter((value) => value.length >= 6)
    .reduce((text, value) => text.replaceAll(value, '[hidden]'), message);
}

export async function createOtlpDestination(
  config: Omit<OtlpConfig, 'type'>,
  credentials = 'the credentials in `headers` or OTEL_EXPORTER_OTLP_HEADERS',
): Promise<Destination> {
  const encoding = config.protocol === 'http/json' ? 'json' : 'protobuf';
  const options = { ...config, credentials };
  const sender =
    config.protocol === 'grpc'
      ? (await import('./grpc.js')).createGrpcSender(options)
      : createHttpSender(options, encoding, config.exact_endpoint);
  const sendEncoded: Sender['send'] = async (body, content) => {
    if (body.length > config.max_request_bytes) {
      return { kind: 'too_large', message: `${body.length} bytes is over max_request_bytes.` };
    }
    const outcome = await sender.send(body, content);
    return outcome.message ? { ...outcome, message: withoutSecrets(outcome.message, config.headers) } : outcome;
  };
  return {
    name: config.name,
    signals: config.signals,
    temporality: config.temporality,
    // Not async, so that nothing holds the records while the request is in flight.
    send: (batch) => {
      // `records` may be a getter that builds the list anew.
      const made = { ...batch, records: batch.records } as Batch;
      return sendEncoded(encode(made, encoding), { signal: made.signal, records: made.records.length });
    },
    close: async () => sender.close(),
  };
}
