import type { Outcome } from '../destination.js';

// What a backend says in an error often means more than its status. A Collector passes those words on, over HTTP or
// gRPC, under a status of its own.

const TOO_LARGE =
  /(body|entity|payload|content|message) too large|larger than max|HTTP Status Code 413\b|exceed(s|ed) .{0,40}(message|request|body) size/i;
/** Loki answers 400 with these after it has stored the request's other entries. */
const LOKI_DROPPED =
  /timestamp too (old|new)|entry too far behind|entry out of order|max entry size|structured metadata too large|too many structured metadata/gi;
/** Over a stream's own limit, Loki still stores the entries of the other streams. */
const LOKI_STREAM_LIMIT = /per stream rate limit|active stream limit/i;
/** Loki's answer to a request without entries, which it gives only after the login has passed. */
const LOKI_EMPTY = /at least one valid stream/;
const DELTAS_REFUSED = /invalid temporality/i;

export interface Request {
  records: number;
  /** Before compression. */
  requestBytes: number;
}

/** The outcome where the words decide it, whatever the status. `message` is fit for a log, and `text` is whole. */
export function classifyText(text: string, message: string): Outcome | undefined {
  if (TOO_LARGE.test(text)) return { kind: 'too_large', message };
  if (DELTAS_REFUSED.test(text))
    return { kind: 'hold', message: `${message} It takes no deltas: set \`temporality\` to cumulative.` };
  return undefined;
}

/** For a 400, a 422 or INVALID_ARGUMENT. */
export function classifyBadRequest(text: string, message: string, { records }: Request): Outcome {
  if (records === 0 && LOKI_EMPTY.test(text)) return { kind: 'accepted' };
  const mentions = text.match(LOKI_DROPPED)?.length ?? 0;
  if (mentions === 0) return { kind: 'refused', message };
  const totals = [...text.matchAll(/total ignored: (\d+) out of|(\d+) errors? like:/g)];
  const dropped = totals.reduce((sum, match) => sum + Number(match[1] ?? match[2]), 0) || mentions;
  return { kind: 'accepted', rejected: Math.min(dropped, records), message };
}

/** For a 429 or RESOURCE_EXHAUSTED. */
export function classifyRateLimit(
  text: string,
  message: string,
  { requestBytes }: Request,
  retryAfterMs: number | undefined,
): Outcome {
  // A request larger than the burst never passes. Loki and Tempo name only a rate, and the burst is no smaller.
  const bytesPerSecond = Number(/limit:? \(?(?:local: )?(\d+) bytes/.exec(text)?.[1]);
  const counted = Number(/(?:totaling '|adding )(\d+)'? bytes/.exec(text)?.[1] ?? requestBytes);
  const suspect = counted > bytesPerSecond ? 'size' : undefined;
  return { kind: 'retry', message, retryAfterMs, suspect, notStored: !LOKI_STREAM_LIMIT.test(text) };
}
