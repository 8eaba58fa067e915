import http from 'node:http';
import https from 'node:https';
import { gunzipSync } from 'node:zlib';
import { VERSION } from '../version.js';
import { deadline } from './abort.js';
import { throwIfProxyAnswered } from './explain.js';
import { ProxyError } from './proxy.js';

export const USER_AGENT = `chtail/${VERSION} (node ${process.versions.node})`;

export interface Request {
  url: string;
  agent: http.Agent;
  headers: Record<string, string>;
  /** A request with a body is a POST. */
  body?: Uint8Array;
  signal: AbortSignal;
}

export interface Response {
  status: number;
  headers: http.IncomingHttpHeaders;
  body: Buffer;
}

const beforeConnecting = new WeakSet<object>();

/** Whether a request failed before there was a connection to the server, so that none of it can have arrived. */
export function wasNeverSent(error: unknown): boolean {
  if (error instanceof AggregateError) return error.errors.every(wasNeverSent);
  if (!(error instanceof Error)) return false;
  const { syscall } = error as NodeJS.ErrnoException;
  return (
    error instanceof ProxyError || beforeConnecting.has(error) || syscall === 'connect' || syscall === 'getaddrinfo'
  );
}

/** Resolves at the answer's headers. Redirects are not followed: they would carry credentials to another address. */
export async function open({ url, agent, headers, body, signal }: Request): Promise<http.IncomingMessage> {
  const secure = url.startsWith('https:');
  let connected = false;
  const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
    const request = (secure ? https : http)
      .request(url, { method: body ? 'POST' : 'GET', agent, signal, headers: { 'user-agent': USER_AGENT, ...headers } })
      .on('socket', (socket) => {
        connected = request.reusedSocket || (!secure && !socket.connecting);
        if (!connected) socket.once(secure ? 'secureConnect' : 'connect', () => (connected = true));
      })
      .on('response', resolve)
      .on('error', (error) => {
        if (!connected) beforeConnecting.add(error);
        reject(error);
      });
    request.end(body);
  });
  try {
    throwIfProxyAnswered(url, response.statusCode ?? 0, response.headers);
  } catch (error) {
    response.destroy();
    throw error;
  }
  return response;
}

/** One request and its whole answer, within `timeoutMs` from the first step of connecting. 0 is no limit. */
export async function exchange(
  request: Omit<Request, 'signal'>,
  timeoutMs: number,
  maxBytes?: number,
): Promise<Response> {
  const signal = deadline(timeoutMs);
  const response = await open({ ...request, signal });
  return collect(response, maxBytes).catch((error: unknown) => {
    throw signal.aborted ? signal.reason : error;
  });
}

/** Reads an answer, keeping at most `maxBytes` of it. */
export async function collect(response: http.IncomingMessage, maxBytes = 4 * 2 ** 20): Promise<Response> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > maxBytes) break;
  }
  const raw = Buffer.concat(chunks);
  const gzipped = response.headers['content-encoding'] === 'gzip' && size > 0;
  return {
    status: response.statusCode ?? 0,
    headers: response.headers,
    body: gzipped ? gunzipSync(raw, { maxOutputLength: maxBytes }) : raw,
  };
}
