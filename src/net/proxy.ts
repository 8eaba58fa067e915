import http from 'node:http';
import https from 'node:https';
import type { Socket } from 'node:net';
import { unescape } from 'node:querystring';
import { getProxyForUrl } from 'proxy-from-env';
import { basicAuth } from '../config/endpoint.js';
import { messageOf, UsageError } from '../errors.js';
import { redact } from '../redact.js';

export interface Proxy {
  /** Without the login, and so fit for a log. */
  origin: string;
  /** `user:password`. */
  login: string | undefined;
  headers: Record<string, string>;
}

/** The request got no further than the proxy. */
export class ProxyError extends Error {
  readonly code = 'ERR_PROXY';

  /** `status` is the proxy's answer, if it gave one. */
  constructor(
    message: string,
    readonly status?: number,
  ) {
    super(message);
  }
}

const VARIABLES = 'HTTPS_PROXY or HTTP_PROXY';

/** The proxy that HTTP_PROXY, HTTPS_PROXY and NO_PROXY choose for an address. */
export function proxyFor(url: string): Proxy | undefined {
  const chosen = getProxyForUrl(url);
  if (!chosen) return undefined;
  // A proxy without a scheme is an http:// one to curl and to Go. The library gives it the scheme of the address.
  const bare = chosen.replace(/^https:\/\//, '');
  const hadNoScheme = Object.entries(process.env).some(
    ([name, value]) => /^(https|all)_proxy$/i.test(name) && value === bare,
  );
  const written = bare !== chosen && hadNoScheme ? `http://${bare}` : chosen;
  if (!URL.canParse(written) || !/^https?:/i.test(written)) {
    throw new UsageError(
      `${VARIABLES} is not an http:// or https:// address. Write it as http://user:password@host:port, with any / # ? or @ in the password percent-encoded.`,
    );
  }
  const { origin, username, password } = new URL(written);
  if (!username && !password) return { origin, login: undefined, headers: {} };
  const authorization = basicAuth(unescape(username), unescape(password));
  return {
    origin,
    login: `${unescape(username)}:${unescape(password)}`,
    headers: { 'proxy-authorization': authorization },
  };
}

export function proxyRefusal({ origin }: Proxy, status: number): ProxyError {
  const fix =
    status === 401 || status === 407
      ? `Check the user and password in ${VARIABLES}.`
      : status >= 500
        ? 'Check that the proxy can reach this address.'
        : 'Allow this address on the proxy, or add its host to NO_PROXY.';
  return new ProxyError(`the proxy ${origin} answered ${status}. ${fix}`, status);
}

export function proxyFailure({ origin }: Proxy, error: unknown, aborted: boolean): ProxyError {
  const cause = aborted ? 'did not answer in time' : `failed: ${redact(messageOf(error)).trim()}`;
  return new ProxyError(`the proxy ${origin} ${cause}. Check it, and ${VARIABLES}.`);
}

/** Opens a connection to `host:port` with CONNECT. The proxy libraries cannot abort this step, so it is done here. */
export function openTunnel(proxy: Proxy, address: string, signal: AbortSignal): Promise<Socket> {
  const { protocol, hostname } = new URL(proxy.origin);
  return new Promise((resolve, reject) => {
    (protocol === 'https:' ? https : http)
      .request(proxy.origin, {
        method: 'CONNECT',
        path: address,
        headers: { ...proxy.headers, host: address },
        // Node would take the name to verify from the Host header, which names the server behind the proxy.
        servername: /^[\d.]+$|^\[/.test(hostname) ? '' : hostname,
        agent: false,
        signal,
      })
      .on('connect', ({ statusCode = 0 }, socket) => {
        if (statusCode >= 200 && statusCode < 300) return resolve(socket);
        socket.destroy();
        reject(proxyRefusal(proxy, statusCode));
      })
      .on('error', (error) => reject(proxyFailure(proxy, error, signal.aborted)))
      .end();
  });
}
