import { groupBy } from '../lists.js';
import { plus } from './copies.js';
import { idOf, type Checksummed, type MinuteDetail, type Stamped } from './types.js';

// A count and a checksum show that a minute has changed, but not whether rows came or went. So a closed minute also
// keeps what fits in about a kilobyte: the ids of its rows, or failing that a count and a checksum for each second.

export const MAX_DETAILED_ROWS = 256;

const [IDS, SECONDS] = [1, 2];
const NO_ROWS: Checksummed = { rows: 0, checksum: 0 };

export const detailOfIds = (ids: Iterable<number>): MinuteDetail => ({
  ids: new Set(Array.from(ids, (id) => id >>> 0)),
});

export const checksumOf = (rows: readonly Stamped[]): Checksummed =>
  rows.reduce((sum, { key }) => plus(sum, { rows: 1, checksum: key >>> 0 }), NO_ROWS);

export function detailOfRows(rows: readonly Stamped[]): MinuteDetail {
  if (rows.length <= MAX_DETAILED_ROWS) return detailOfIds(rows.map(idOf));
  const bySecond = groupBy(rows, ({ second }) => second % 60);
  return { seconds: new Map([...bySecond].map(([second, its]) => [second, checksumOf(its)])) };
}

export function encodeDetail(detail: MinuteDetail): Buffer {
  const words =
    'ids' in detail
      ? [IDS, ...detail.ids]
      : [SECONDS, ...[...detail.seconds].flatMap(([second, { rows, checksum }]) => [second, rows, checksum])];
  const bytes = Buffer.allocUnsafe(4 * words.length);
  words.forEach((word, i) => bytes.writeUInt32LE(word, 4 * i));
  return bytes;
}

export function decodeDetail(bytes: Buffer): MinuteDetail {
  const [kind, ...words] = Array.from({ length: bytes.length / 4 }, (_, i) => bytes.readUInt32LE(4 * i));
  if (kind === IDS) return { ids: new Set(words) };
  const seconds = new Map<number, Checksummed>();
  for (let i = 0; i < words.length; i += 3) seconds.set(words[i]!, { rows: words[i + 1]!, checksum: words[i + 2]! });
  return { seconds };
}

/** Rows of which at least `missing` were never acknowledged, or cannot be shown to have been. */
export interface Unproven {
  rows: Stamped[];
  missing: number;
}

function byChecksum(rows: Stamped[], acknowledged: Checksummed = NO_ROWS): Unproven[] {
  const found = checksumOf(rows);
  if (found.rows === 0 || (found.rows === acknowledged.rows && found.checksum === acknowledged.checksum)) return [];
  return [{ rows, missing: Math.max(1, found.rows - acknowledged.rows) }];
}

/** Holds the rows that the server has for a minute against what was acknowledged in it. A row that has gone excuses no other. */
export function unprovenRows(rows: Stamped[], acknowledged: Checksummed, detail: MinuteDetail | undefined): Unproven[] {
  if (!detail) return byChecksum(rows, acknowledged);
  if ('ids' in detail) return byChecksum(rows.filter((row) => !detail.ids.has(idOf(row) >>> 0)));
  const bySecond = groupBy(rows, ({ second }) => second % 60);
  return [...bySecond].flatMap(([second, its]) => byChecksum(its, detail.seconds.get(second)));
}
