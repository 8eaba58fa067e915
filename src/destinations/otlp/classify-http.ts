import type { Response } from '../../net/request.js';
import type { Outcome } from '../destination.js';
import { readPartialSuccess } from './official.js';
import { readRpcStatus } from './rpc-status.js';

export interface Exchange {
  /** The address, fit for a log. */
  url: string;
  records: number;
  requestBytes: number;
  /** What to check when the credentials are refused. */
  credentials: string;
}

const LOKI_BLOCKED = 260;
const TOO_LARGE = /body too large|message (too large|larger than max)|larger than max|payload too large/i;
/** Loki answers 400 with these after it has stored the request's other entries. */
const LOKI_DROPPED =
  /timestamp too (old|new)|entry too far behind|entry out of order|max entry size|structured metadata too large|too many structured metadata/gi;

const isJson = (body: Buffer) => /^\s*\{/.test(body.toString('utf8', 0, 16)) && body[0] !== 0x0a;

function isPage({ headers, body }: Response): boolean {
  return (
    (body.length > 0 && /html/i.test(headers['content-type'] ?? '')) ||
    /^\s*<(!doctype|html|head|body)/i.test(body.toString('utf8', 0, 200))
  );
}

/** Goes by the bytes, because Loki labels a protobuf Status with the request's content type. */
function errorText(response: Response): string {
  if (isPage(response)) return 'an HTML page';
  const text = response.body.toString();
  if (!isJson(response.body)) return readRpcStatus(response.body).message ?? text;
  try {
    return String((JSON.parse(text) as { message?: unknown }).message ?? text);
  } catch {
    return text;
  }
}

export function retryAfterMs(header: string | undefined, now = Date.now()): number | undefined {
  if (!header) return undefined;
  const ms = /^\s*\d+(\.\d+)?\s*$/.test(header) ? Number(header) * 1000 : Date.parse(header) - now;
  return Number.isNaN(ms) ? undefined : Math.max(0, ms);
}

function droppedByLoki(text: string): number {
  const mentions = text.match(LOKI_DROPPED)?.length ?? 0;
  if (mentions === 0) return 0;
  const totals = [...text.matchAll(/total ignored: (\d+) out of|(\d+) errors? like:/g)];
  return totals.reduce((sum, match) => sum + Number(match[1] ?? match[2]), 0) || mentions;
}

function classifySuccess(response: Response, { url }: Exchange): Outcome {
  if (isPage(response)) {
    const message = `${url} answered ${response.status} with an HTML page, so it is not an OTLP endpoint. Check the endpoint, and any login proxy in front of it.`;
    return { kind: 'hold', message };
  }
  try {
    return { kind: 'accepted', ...readPartialSuccess(response.body, isJson(response.body) ? 'json' : 'protobuf') };
  } catch {
    // Some intakes acknowledge with a word of plain text.
    return { kind: 'accepted' };
  }
}

export function classifyHttp(response: Response, exchange: Exchange): Outcome {
  const { status, headers } = response;
  if (status >= 200 && status < 300 && status !== LOKI_BLOCKED) return classifySuccess(response, exchange);

  const text = errorText(response);
  const detail = text
    .replace(/[\p{Cc}\s]+/gu, ' ')
    .trim()
    .slice(0, 500)
    .replace(/\.$/, '');
  const message = `${exchange.url} answered ${status}${detail && `: ${detail}`}.`;
  const hold = (fix: string): Outcome => ({ kind: 'hold', message: `${message} ${fix}` });

  if (status === 413 || (status === 400 && TOO_LARGE.test(text))) return { kind: 'too_large', message };
  if (status === 429) {
    // Loki's rate limit can never pass a request larger than its burst, which is no smaller than the rate.
    const bytesPerSecond = Number(/limit: (\d+) bytes\/sec/.exec(text)?.[1]);
    const counted = Number(/totaling '(\d+)' bytes/.exec(text)?.[1] ?? exchange.requestBytes);
    if (counted > bytesPerSecond && exchange.records > 1) return { kind: 'too_large', message };
  }
  if (status === 408 || status === 429 || status >= 500) {
    return { kind: 'retry', message, retryAfterMs: retryAfterMs(headers['retry-after']) };
  }
  if (status === LOKI_BLOCKED) return hold("Loki's operator has blocked ingestion for this tenant: have it unblocked.");
  if (status < 400)
    return hold(
      `Redirects are not followed: set the endpoint to the final address (${headers.location?.split('?')[0]}).`,
    );
  if (status === 401 || status === 403) return hold(`Check ${exchange.credentials}.`);
  if (status === 404 || status === 405)
    return hold('Check the endpoint. If the backend does not take this signal, remove it from `signals`.');
  if (status === 407) return hold('Check the credentials in HTTPS_PROXY or HTTP_PROXY.');
  if (status === 415) return hold('Check `protocol` and `compression`.');
  if (status !== 400 && status !== 422) return hold("See the backend's log.");

  const dropped = droppedByLoki(text);
  return dropped
    ? { kind: 'accepted', rejected: Math.min(dropped, exchange.records), message }
    : { kind: 'refused', message };
}
