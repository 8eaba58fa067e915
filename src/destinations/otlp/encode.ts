import type { Batch } from '../../signals/records.js';
import { serialize, type Encoding } from './official.js';
import { writeProtobuf } from './protobuf-writer.js';

export function encode(batch: Batch, encoding: Encoding): Uint8Array {
  return encoding === 'protobuf' && batch.signal !== 'metrics' ? writeProtobuf(batch) : serialize(batch, encoding);
}
