// Reads the two fields of a google.rpc.Status that matter here, which the OpenTelemetry packages do not decode.

type Fields = Map<number, (Buffer | number)[]>;

function readFields(bytes: Buffer): Fields {
  const fields: Fields = new Map();
  let at = 0;
  const varint = () => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = bytes.readUInt8(at++);
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
  };
  while (at < bytes.length) {
    const tag = varint();
    const number = varint();
    const delimited = tag % 8 === 2;
    if (delimited ? at + number > bytes.length : tag % 8 !== 0) throw new RangeError('not a Status');
    const value = delimited ? bytes.subarray(at, (at += number)) : number;
    fields.set(tag >>> 3, [...(fields.get(tag >>> 3) ?? []), value]);
  }
  return fields;
}

const nested = (fields: Fields | undefined, field: number) =>
  (fields?.get(field) ?? []).filter(Buffer.isBuffer).map(readFields);

export function readRpcStatus(bytes: Buffer): { message?: string | undefined; retryAfterMs?: number | undefined } {
  try {
    const status = readFields(bytes);
    const retryInfo = nested(status, 3).find((any) => String(any.get(1)?.[0]).endsWith('google.rpc.RetryInfo'));
    const [delay] = nested(nested(retryInfo, 2)[0], 1);
    const retryAfterMs = retryInfo && Number(delay?.get(1)?.[0] ?? 0) * 1000 + Number(delay?.get(2)?.[0] ?? 0) / 1e6;
    return { message: status.get(2)?.[0]?.toString(), retryAfterMs };
  } catch {
    return {};
  }
}
