import { redact } from '../../redact.js';
import type { Batch, Metric } from '../../signals/records.js';
import type { Destination, Outcome } from '../destination.js';
import type { OtlpConfig } from './config.js';
import { encode } from './encode.js';
import { createHttpSender } from './http.js';

/** A partial success carries the backend's words as they came. */
const redacted = (outcome: Outcome): Outcome =>
  outcome.kind === 'accepted' && outcome.message ? { ...outcome, message: redact(outcome.message) } : outcome;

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
  // Not async, because that would keep the uncompressed body in memory for as long as the request is in flight.
  function send(batch: Batch): Promise<Outcome> {
    const body = encode(batch, encoding);
    if (body.length > config.max_request_bytes)
      return Promise.resolve({ kind: 'too_large', message: `${body.length} bytes is over max_request_bytes.` });
    return sender.send(body, { signal: batch.signal, records: batch.records.length }).then(redacted);
  }

  return {
    name: config.name,
    signals: config.signals,
    temporality: config.temporality,
    send,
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
