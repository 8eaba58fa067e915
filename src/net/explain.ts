import { codeOf, messageOf } from '../errors.js';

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

export function explainNetworkError(url: string, error: unknown): string {
  const code = codeOf(error) ?? '';
  const cause = code === 'ABORT_ERR' ? 'no answer in time' : messageOf(error).trim();
  const fix = FIXES.find(([pattern]) => pattern.test(code))?.[1];
  return `cannot reach ${showUrl(url)}: ${cause}.${fix ? ` ${fix}` : ''}`;
}
