import http from 'node:http';
import https from 'node:https';
import { gunzipSync } from 'node:zlib';
import { VERSION } from '../version.js';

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

/** Resolves at the answer's headers. Redirects are not followed: they would carry credentials to another address. */
export function open({ url, agent, headers, body, signal }: Request): Promise<http.IncomingMessage> {
  return new Promise((resolve, reject) => {
    (url.startsWith('https:') ? https : http)
      .request(url, { method: body ? 'POST' : 'GET', agent, signal, headers: { 'user-agent': USER_AGENT, ...headers } })
      .on('response', resolve)
      .on('error', reject)
      .end(body);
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
