import { createRequire } from 'node:module';
import type { Root } from 'protobufjs/light.js';

// The OpenTelemetry packages do not decode a google.rpc.Status. These are the fields of it that matter here.
const MESSAGES = {
  Status: { fields: { message: { id: 2, type: 'bytes' }, details: { id: 3, type: 'Any', rule: 'repeated' } } },
  Any: { fields: { typeUrl: { id: 1, type: 'string' }, value: { id: 2, type: 'bytes' } } },
  RetryInfo: { fields: { delay: { id: 1, type: 'Duration' } } },
  Duration: { fields: { seconds: { id: 1, type: 'uint32' }, nanos: { id: 2, type: 'int32' } } },
};

interface Status {
  message?: Buffer;
  details?: { typeUrl?: string; value?: Buffer }[];
}

interface RetryInfo {
  delay?: { seconds?: number; nanos?: number };
}

let root: Root | undefined;

/** Loads the library at the first error, because it takes megabytes that a healthy agent never needs. */
function decode<Message>(name: keyof typeof MESSAGES, bytes: Buffer): Message {
  root ??= (createRequire(import.meta.url)('protobufjs/light.js') as { Root: typeof Root }).Root.fromJSON({
    nested: MESSAGES,
  });
  const type = root.lookupType(name);
  return type.toObject(type.decode(bytes)) as Message;
}

/** Empty if the bytes are not a Status. */
export function readRpcStatus(bytes: Buffer): { message?: string | undefined; retryAfterMs?: number | undefined } {
  try {
    const { message, details = [] } = decode<Status>('Status', bytes);
    const retryInfo = details.find(({ typeUrl }) => typeUrl?.endsWith('google.rpc.RetryInfo'));
    const { seconds = 0, nanos = 0 } = decode<RetryInfo>('RetryInfo', retryInfo?.value ?? Buffer.alloc(0)).delay ?? {};
    return { message: message?.toString(), retryAfterMs: retryInfo && seconds * 1000 + nanos / 1e6 };
  } catch {
    return {};
  }
}
