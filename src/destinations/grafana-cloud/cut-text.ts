import { CUT_MARK } from '../../clickhouse/sql.js';

export const MAX_BYTES_PER_CHARACTER = 3;

export function cutTo(text: string, maxBytes: number): string {
  if (text.length * MAX_BYTES_PER_CHARACTER <= maxBytes || Buffer.byteLength(text) <= maxBytes) return text;
  const head = Buffer.from(text).toString('utf8', 0, maxBytes - Buffer.byteLength(CUT_MARK));
  return head.replace(/\uFFFD$/, '') + CUT_MARK;
}
