import { createHash } from 'node:crypto';
import type { Attributes } from '../../signals/records.js';

/** Datadog asks for log attribute keys of under 50 characters, which the names of some ProfileEvents pass. */
const MAX_KEY_LENGTH = 49;
const DIGEST_LENGTH = 6;

function shortKey(key: string): string {
  if (key.length <= MAX_KEY_LENGTH) return key;
  const bare = key.replace(/^clickhouse\./, '');
  if (bare.length <= MAX_KEY_LENGTH) return bare;
  // Long names often differ only at their ends.
  const digest = createHash('sha256').update(key).digest('hex').slice(0, DIGEST_LENGTH);
  return `${bare.slice(0, MAX_KEY_LENGTH - DIGEST_LENGTH - 1).toWellFormed()}_${digest}`;
}

export function withShortKeys(attributes: Attributes): Attributes {
  for (const key in attributes) {
    if (key.length > MAX_KEY_LENGTH)
      return Object.fromEntries(Object.entries(attributes).map(([name, value]) => [shortKey(name), value]));
  }
  return attributes;
}
