import { mergeAttributes, type AttributeGroups, type Attributes, type Log } from '../../signals/records.js';
import { cutTo, MAX_BYTES_PER_CHARACTER } from './cut-text.js';

// Loki drops an entry that is over a limit. Default records are far below them, but settings and odd rows can pass them.

const MAX_LINE_BYTES = 256_000;
/** 128 attributes and 64 KB, less room for the fields that Loki adds (severity, ids, scope and so on) and for DROPPED. */
const MAX_ATTRIBUTES = 128 - 11;
const MAX_ATTRIBUTE_BYTES = 64_000 - 1000;
/** A shorter value, such as an id, is worth nothing once cut. */
const MIN_CUT_BYTES = 1024;
const MAX_NUMBER_LENGTH = 24;
const DROPPED = 'chtail.dropped_attributes';

interface Size {
  count: number;
  bytes: number;
}

const bytesOf = (value: unknown) => Buffer.byteLength(typeof value === 'string' ? value : JSON.stringify(value));

/** An upper bound that reads no string, since nearly every record fits. */
function roughSize(groups: AttributeGroups): Size {
  let [count, characters] = [0, 0];
  const attributes = mergeAttributes(groups);
  for (const key in attributes) {
    const value = attributes[key];
    count++;
    if (typeof value === 'string') characters += key.length + value.length;
    else characters += key.length + (typeof value === 'object' ? bytesOf(value) : MAX_NUMBER_LENGTH);
  }
  return { count, bytes: characters * MAX_BYTES_PER_CHARACTER };
}

function totalBytes(entries: readonly [string, unknown][]): number {
  return entries.reduce((sum, [key, value]) => sum + bytesOf(key) + bytesOf(value), 0);
}

/** Cuts the longest values first, then drops attributes from the end, where the configured extras are. */
function fitAttributes(groups: AttributeGroups, room: Size): Attributes {
  const all = Object.entries(mergeAttributes(groups));
  const kept = all.slice(0, Math.max(0, room.count));
  let excess = totalBytes(kept) - room.bytes;
  for (const entry of kept.toSorted(([, a], [, b]) => bytesOf(b) - bytesOf(a))) {
    const [, value] = entry;
    if (excess <= 0 || typeof value !== 'string') continue;
    entry[1] = cutTo(value, Math.max(MIN_CUT_BYTES, bytesOf(value) - excess));
    excess -= bytesOf(value) - bytesOf(entry[1]);
  }
  while (excess > 0 && kept.length > 0) excess -= totalBytes([kept.pop()!]);
  return { ...Object.fromEntries(kept), [DROPPED]: all.length - kept.length || undefined };
}

/** Loki stores the resource's attributes with every entry, so they take from each one's room. */
export function withinLokiLimits(logs: readonly Log[], resource: Attributes): Log[] {
  const shared = Object.entries(mergeAttributes([resource]));
  const room = { count: MAX_ATTRIBUTES - shared.length, bytes: MAX_ATTRIBUTE_BYTES - totalBytes(shared) };
  return logs.map((log) => {
    const { count, bytes } = roughSize(log.attributes);
    const fits = count <= room.count && bytes <= room.bytes;
    const body = cutTo(log.body, MAX_LINE_BYTES);
    if (fits && body === log.body) return log;
    return { ...log, body, attributes: fits ? log.attributes : [fitAttributes(log.attributes, room)] };
  });
}
