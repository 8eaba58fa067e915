import { createHash } from 'node:crypto';
import type { AttributeGroup } from '../../signals/records.js';
import { perDeclaration, RowAttributes } from '../../signals/row-attributes.js';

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

function shortened<Value>(byKey: Readonly<Record<string, Value>>): Readonly<Record<string, Value>> {
  for (const key in byKey) {
    if (key.length > MAX_KEY_LENGTH)
      return Object.fromEntries(Object.entries(byKey).map(([name, value]) => [shortKey(name), value]));
  }
  return byKey;
}

const shortenedSources = perDeclaration(shortened);

export const withShortKeys = (group: AttributeGroup): AttributeGroup =>
  group instanceof RowAttributes
    ? new RowAttributes(shortenedSources(group.sources), group.row, group.derived)
    : shortened(group);
