import { clock } from '../../clock.js';
import { excerpt, proxyDoubt } from '../../net/explain.js';
import type { Response } from '../../net/request.js';
import type { Outcome } from '../destination.js';
import { classifyBadRequest, classifyRateLimit, classifyText, type Request } from './error-text.js';
import { readPartialSuccess } from './official.js';
import { readRpcStatus } from './rpc-status.js';

export interface Exchange extends Request {
  /** The address, fit for a log. */
  url: string;
  /** What to check when the credentials are refused. */
  credentials: string;
}

const LOKI_BLOCKED = 260;
/** VictoriaLogs answers these with 400, the status that otherwise blames the records. */
const WRONG_PATH = /unsupported path/i;
const WRONG_ENCODING = /json encoding isn't supported|content.type.{0,40}not supported/i;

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

export function retryAfterMs(header: string | undefined, now = clock.wall()): number | undefined {
  if (!header) return undefined;
  const ms = /^\s*\d+(\.\d+)?\s*$/.test(header) ? Number(header) * 1000 : Date.parse(header) - now;
  return Number.isNaN(ms) ? undefined : Math.max(0, ms);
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
  const detail = excerpt(text);
  const message = `${exchange.url} answered ${status}${detail && `: ${detail}`}.`;
  const hold = (fix: string): Outcome => ({ kind: 'hold', message: `${message} ${fix}` });

  if (status === LOKI_BLOCKED) return hold("Loki's operator has blocked ingestion for this tenant: have it unblocked.");
  if (status < 400) {
    const location = excerpt(headers.location?.split('?')[0] ?? 'which it does not name');
    return hold(`Redirects are not followed: set the endpoint to the final address (${location}).`);
  }
  if (status === 401 || status === 403)
    return hold(`Check ${exchange.credentials}.${proxyDoubt(exchange.url, status)}`);
  if (status === 407) return hold('A proxy wants a login: set it in HTTPS_PROXY or HTTP_PROXY.');
  if (status === 404 || status === 405 || (status === 400 && WRONG_PATH.test(text)))
    return { kind: 'hold', message: `${message} Check the endpoint and its path.`, signalNotTaken: true };
  if (status === 415 || (status === 400 && WRONG_ENCODING.test(text)))
    return hold('Check `protocol` and `compression`.');
  if (status === 413) return { kind: 'too_large', message };
  const byText = classifyText(text, message);
  if (byText) return byText;

  if (status === 400 || status === 422) return classifyBadRequest(text, message, exchange);
  const wait = retryAfterMs(headers['retry-after']);
  if (status === 429) return classifyRateLimit(text, message, exchange, wait);
  if (status !== 408 && status < 500) return hold("See the backend's log.");
  return {
    kind: 'retry',
    message,
    retryAfterMs: wait,
    suspect: status === 500 ? 'content' : undefined,
    // A gateway may answer 503 for a request that its backend took. With Retry-After it is OTLP's throttling.
    notStored: status === 408 || (status === 503 && wait !== undefined),
  };
}
