import { redact } from '../../redact.js';
import type { Batch, Metric } from '../../signals/records.js';
import type { Destination, Outcome } from '../destination.js';
import type { OtlpConfig } from './config.js';
import { encode } from './encode.js';
import { createHttpSender } from './http.js';
import type { Sender } from './sender.js';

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
    // A partial success carries the backend's words as they came.
    return outcome.kind === 'accepted' && outcome.message ? { ...outcome, message: redact(outcome.message) } : outcome;
  };
  return {
    name: config.name,
    signals: config.signals,
    temporality: config.temporality,
    send: (batch) => sendEncoded(encode(batch, encoding), { signal: batch.signal, records: batch.records.length }),
    close: async () => sender.close(),
  };
}

/** For a backend of unknown make. An empty request names no temporality, so its probe also sends a sum with no points. */
export async function createGenericDestination(config: OtlpConfig): Promise<Destination> {
  const otlp = await createOtlpDestination(config);
  if (config.temporality !== 'delta') return otlp;

  async function probe(empty: Extract<Batch, { signal: 'metrics' }>): Promise<Outcome> {
    const outcome = await otlp.send(empty);
    if (outcome.kind !== 'accepted') return outcome;
    const sum: Metric = { name: 'chtail.check', unit: '', description: '', kind: 'sum', points: [] };
    const asDelta = await otlp.send({ ...empty, records: [sum] });
    return asDelta.kind === 'hold' ? asDelta : outcome;
  }

  return {
    ...otlp,
    send: (batch) => (batch.signal === 'metrics' && batch.records.length === 0 ? probe(batch) : otlp.send(batch)),
  };
}
