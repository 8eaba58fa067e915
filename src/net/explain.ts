import type { IncomingHttpHeaders } from 'node:http';
import { codeOf, messageOf } from '../errors.js';
import { redact } from '../redact.js';
import { ProxyError, proxyFor, proxyRefusal } from './proxy.js';

const FIXES: [RegExp, string][] = [
  [/ECONNREFUSED/, 'Check that it is running, and the host and port.'],
  [/ENOTFOUND|EAI_AGAIN/, 'Check the host name.'],
  [/ALTNAME/, 'Use a host name that its certificate lists.'],
  [
    /CERTIFICATE_REQUIRED|BAD_CERTIFICATE|UNKNOWN_CA/,
    'It wants a client certificate: set tls.cert_file and tls.key_file.',
  ],
  [/CERT|UNABLE_TO_VERIFY|SELF_SIGNED/, 'Set tls.ca_file to the CA that signed its certificate.'],
  [/EPROTO|WRONG_VERSION/, 'It does not seem to speak TLS: try http://.'],
  [/^HPE_/, 'It does not seem to speak HTTP/1.1: check the port and the protocol.'],
];

/** An address as it may appear in a log: without credentials or a query string. */
export function showUrl(url: string): string {
  const { origin, pathname } = new URL(url);
  return pathname === '/' ? origin : origin + pathname;
}

/** Text from outside as it may appear in a log: without secrets, on one line, cut, and with no full stop at its end. */
export function excerpt(text: string, maxLength = 500): string {
  return redact(text)
    .replace(/[\p{Cc}\s]+/gu, ' ')
    .trim()
    .slice(0, maxLength)
    .replace(/[. ]+$/, '');
}

export function explainNetworkError(url: string, error: unknown): string {
  if (error instanceof ProxyError) return `cannot reach ${showUrl(url)}: ${error.message}`;
  const code = codeOf(error) ?? '';
  const timedOut = code === 'ABORT_ERR' || (error instanceof Error && error.name === 'TimeoutError');
  const cause = timedOut ? 'no answer in time' : excerpt(messageOf(error));
  const fix = FIXES.find(([pattern]) => pattern.test(code))?.[1];
  const proxy = proxyFor(url);
  return `cannot reach ${showUrl(url)}${proxy ? ` through the proxy ${proxy.origin}` : ''}: ${cause}.${fix ? ` ${fix}` : ''}`;
}

/**
 * A request for an http:// address is handed to the proxy whole, so the proxy may answer in the server's place. Throws
 * if it did. A 403 counts as the proxy's when it has a proxy's header or a web page, which no API answers with.
 */
export function throwIfProxyAnswered(url: string, status: number, headers: IncomingHttpHeaders): void {
  const proxy = (status === 403 || status === 407) && url.startsWith('http:') && proxyFor(url);
  if (!proxy) return;
  const byProxy =
    'x-squid-error' in headers ||
    /error=/.test(String(headers['proxy-status'])) ||
    /html/i.test(headers['content-type'] ?? '');
  if (status === 407 || byProxy) throw proxyRefusal(proxy, status);
}

/** To follow the advice for a 403 that may have come from either the server or the proxy. */
export function proxyDoubt(url: string, status: number): string {
  const proxy = status === 403 && url.startsWith('http:') && proxyFor(url);
  return proxy ? ` The proxy ${proxy.origin} may also be what refused it.` : '';
}
