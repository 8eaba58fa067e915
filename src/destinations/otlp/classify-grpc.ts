import { status, type StatusObject } from '@grpc/grpc-js';
import { excerpt } from '../../net/explain.js';
import type { Outcome } from '../destination.js';
import { classifyBadRequest, classifyRateLimit, classifyText, type Request } from './error-text.js';
import { readRpcStatus } from './rpc-status.js';

export interface Call extends Request {
  address: string;
  /** What to check when the credentials are refused. */
  credentials: string;
}

const NOT_GRPC = ' If that port is for OTLP/HTTP, use the gRPC one, usually 4317, or the protocol http/protobuf.';
/** The library's own words, for a call that it never sent and for a connection that broke. */
const NEVER_SENT = /^(No connection established|Name resolution failed)|waiting for (name resolution|LB pick)/i;
const BROKEN = /RST_STREAM|Protocol error|parsing error|Received HTTP status code (?!500)/;

export function classifyGrpc({ code, details: text, metadata }: StatusObject, call: Call): Outcome {
  const message = `${call.address} answered ${status[code]}: ${excerpt(text.replace(/Resolution note:\s*$/, ''))}.`;
  const [details] = metadata.get('grpc-status-details-bin');
  const { retryAfterMs } = Buffer.isBuffer(details) ? readRpcStatus(details) : {};

  if (code === status.UNAUTHENTICATED || code === status.PERMISSION_DENIED)
    return { kind: 'hold', message: `${message} Check ${call.credentials}.` };
  if (code === status.UNIMPLEMENTED || code === status.NOT_FOUND)
    return { kind: 'hold', message: `${message} Check the endpoint.`, signalNotTaken: true };
  const byText = classifyText(text, message);
  if (byText) return byText;

  switch (code) {
    case status.INVALID_ARGUMENT:
      return classifyBadRequest(text, message, call);
    case status.FAILED_PRECONDITION:
    case status.ALREADY_EXISTS:
      return { kind: 'hold', message: `${message} See the backend's log.` };
    case status.RESOURCE_EXHAUSTED:
      if (retryAfterMs === undefined && /larger than|too large|exceeds.*size/i.test(text))
        return { kind: 'too_large', message };
      return classifyRateLimit(text, message, call, retryAfterMs);
    default: {
      const failedOnIt = (code === status.UNKNOWN || code === status.INTERNAL) && !BROKEN.test(text);
      return {
        kind: 'retry',
        message: message + (text.includes('Protocol error') ? NOT_GRPC : ''),
        retryAfterMs,
        suspect: failedOnIt ? 'content' : undefined,
        notStored: NEVER_SENT.test(text) || (code === status.UNAVAILABLE && retryAfterMs !== undefined),
      };
    }
  }
}
