import { mergeAttributes, type Batch, type Span } from '../../signals/records.js';
import { encode } from '../otlp/encode.js';
import { cutTo } from './cut-text.js';

/** The burst that Grafana Cloud publishes for a stack. A larger request never passes, however long it waits. */
export const MAX_TRACE_REQUEST_BYTES = 500_000;
/** Tempo keeps no more of a value, but counts all of it against the burst. */
const MAX_ATTRIBUTE_BYTES = 2048;

export const requestBytesOf = (batch: Batch): number => encode(batch, 'protobuf').length;

function withShortValues(span: Span): Span {
  const attributes = mergeAttributes(span.attributes);
  for (const [key, value] of Object.entries(attributes))
    if (typeof value === 'string') attributes[key] = cutTo(value, MAX_ATTRIBUTE_BYTES);
  return { ...span, attributes: [attributes] };
}

/** Cuts a span that is too large for a request of its own. A request of several spans is split instead. */
export function withinTempoLimits(batch: Extract<Batch, { signal: 'traces' }>): Batch {
  if (batch.records.length !== 1 || requestBytesOf(batch) <= MAX_TRACE_REQUEST_BYTES) return batch;
  return { ...batch, records: batch.records.map(withShortValues) };
}
