import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { codeOf, messageOf, FatalError } from '../errors.js';
import type { Logger } from '../internal-events/logger.js';
import { plain, type Reply } from './reply.js';

const HEADERS = {
  allow: 'GET, HEAD',
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};

const LISTEN_FAILURES: Record<string, string> = {
  EADDRINUSE: 'the port is in use. Stop what holds it, or choose another.',
  EACCES: 'this user may not use the port. Choose one above 1023.',
  EADDRNOTAVAIL: 'this machine has no such address.',
  ENOTFOUND: 'the host name does not resolve.',
};

export interface Request {
  path: string;
  query: URLSearchParams;
  host: string;
}

export interface Listener {
  url: string;
  close(): void;
}

export function splitAddress(address: string): { host: string; port: number } {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon).replace(/^\[|\]$/g, ''), port: Number(address.slice(colon + 1)) };
}

/** A read-only HTTP server. No request can end the agent. */
export async function listen(
  address: string,
  answer: (request: Request) => Reply | Promise<Reply>,
  log: Logger,
): Promise<Listener> {
  const replyTo = async ({ method, url = '', headers }: http.IncomingMessage): Promise<Reply> => {
    if (method !== 'GET' && method !== 'HEAD') return plain(405, 'only GET and HEAD');
    const [path = '', query] = url.split('?', 2);
    try {
      return await answer({ path, query: new URLSearchParams(query), host: headers.host ?? '' });
    } catch (error) {
      log.error({ err: error }, `cannot answer ${path}`);
      return plain(500, "failed; the agent's log says why");
    }
  };
  const server = http.createServer(async (request, response) => {
    const { status, type, body } = await replyTo(request);
    response.writeHead(status, { ...HEADERS, 'content-type': type, 'content-length': Buffer.byteLength(body) });
    response.end(body);
  });

  const { host, port } = splitAddress(address);
  try {
    // Given no host, Node takes IPv6 and IPv4 on one socket, or IPv4 alone where the kernel has no IPv6.
    await once(server.listen({ host: host || undefined, port }), 'listening');
  } catch (error) {
    const cause = LISTEN_FAILURES[codeOf(error) ?? ''] ?? messageOf(error);
    throw new FatalError(`http.listen: cannot listen on ${address}: ${cause}`);
  }
  server.on('error', (error) => log.warn(`cannot accept a connection: ${error.message}`));
  const bound = server.address() as AddressInfo;
  return {
    url: `http://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}
