import { serverError, SourceError } from './errors.js';

const NEWLINE = 0x0a;
const MAX_ERROR_BYTES = 16_384;

export type RawRow = unknown[];

// Since 25.8 the server does not quote 64-bit integers. Asking for them as text would be simpler, but JSON.parse is
// several times slower on short strings than on numbers; so the rare row with a rounded one is parsed again.
const STRING_OR_LONG_INTEGER = /"(?:[^"\\]|\\.)*"|(?<![\d.-])\d{16,}(?![\d.e])/g;
const isRounded = (value: unknown) => typeof value === 'number' && value > Number.MAX_SAFE_INTEGER;
const quoted = (token: string) => (token.startsWith('"') ? token : `"${token}"`);

function parseRow(line: string, width: number): RawRow | undefined {
  try {
    const row: unknown = JSON.parse(line);
    if (!Array.isArray(row) || row.length !== width) return undefined;
    return row.some(isRounded) ? (JSON.parse(line.replace(STRING_OR_LONG_INTEGER, quoted)) as RawRow) : row;
  } catch {
    return undefined;
  }
}

/** Quotes the server's exception only: the rest may be half a row, literals included. */
function brokenAnswer(rest: string): SourceError {
  const start = rest.lastIndexOf('__exception__', rest.length - 32);
  const exception = /(?:^|\n|^\["|^\{"exception": ?")(Code: \d+\. [^\n]*)/.exec(rest.slice(Math.max(0, start)))?.[1];
  return exception
    ? serverError(exception.replace(/"[\]}]\s*$/, ''))
    : new SourceError(
        'the answer broke off, or holds something other than rows. Check the url and any proxy in front of it.',
      );
}

/**
 * Parses JSONCompactEachRow whose rows have `width` columns, at least two. Anything else is an error that followed
 * status 200: a trailer, a last row of one column, an object, plain text or half a line.
 */
export async function* parseRows(
  chunks: AsyncIterable<Buffer>,
  width: number,
): AsyncGenerator<{ rows: RawRow[]; bytes: number }> {
  let pending: Buffer[] = [];
  let rest: string | undefined;
  try {
    for await (const chunk of chunks) {
      if (rest !== undefined) {
        rest += chunk.toString();
        if (rest.length > MAX_ERROR_BYTES) break;
        continue;
      }
      const end = chunk.lastIndexOf(NEWLINE) + 1;
      if (end === 0) {
        pending.push(chunk);
        continue;
      }
      // Decoding whole lines keeps characters whole, and turns invalid UTF-8 into U+FFFD.
      const text = Buffer.concat([...pending, chunk.subarray(0, end)]).toString();
      pending = [chunk.subarray(end)];
      const rows: RawRow[] = [];
      for (let from = 0, to; from < text.length; from = to + 1) {
        to = text.indexOf('\n', from);
        const row = parseRow(text.slice(from, to), width);
        if (!row) {
          rest = text.slice(from) + pending[0]!.toString();
          break;
        }
        rows.push(row);
      }
      if (rows.length > 0) yield { rows, bytes: text.length };
    }
  } catch (error) {
    // The server cuts the connection after its exception, which says more than the cut does.
    if (rest === undefined) throw error;
  }
  rest ??= Buffer.concat(pending).toString() || undefined;
  if (rest !== undefined) throw brokenAnswer(rest);
}
