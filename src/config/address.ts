import { oneLine } from './fields.js';
import { InvalidValue } from './problems.js';

export type Scheme = 'http' | 'https';

/** A URL as it was written: what is missing is decided later, from the keys around it. */
export interface Address {
  scheme: Scheme | undefined;
  host: string;
  port: number | undefined;
  path: string;
  query: string;
  username: string | undefined;
  password: string | undefined;
}

export const URL_KIND = { 'x-kind': 'URL', type: 'string' };

/** Throws `InvalidValue`, with `schemeFix` as the advice for a scheme other than http and https. */
export function parseAddress(input: string, schemeFix: string): Address {
  const [, written, rest = ''] = /^(?:([a-z][a-z\d+.:-]*):\/\/)?(.*)$/is.exec(oneLine(input))!;
  const scheme = written?.toLowerCase();
  if (scheme !== undefined && scheme !== 'http' && scheme !== 'https') {
    throw new InvalidValue(`must start with http:// or https://. ${schemeFix}`);
  }
  // A URL parser would take the start of such a password for the host and port, and the rest for a path.
  if (/^[^/?#\\]*[/?#\\].*@/.test(rest)) {
    throw new InvalidValue(
      'has /, ? or # before an @. In a password write %2F, %3F and %23; in a path write @ as %40.',
    );
  }
  const url = /^(https?:?\/|\/)/i.test(rest) ? null : URL.parse(`http://${rest}`);
  if (!url || !/^([\w.-]+|\[.+\])$/.test(url.hostname) || /\s/.test(rest.slice(rest.lastIndexOf('@') + 1))) {
    throw new InvalidValue('is not a valid address. Write it as http://host:port or https://host:port.');
  }
  // The parser drops the default port of the scheme that it was given.
  const port = url.port || URL.parse(`https://${rest}`)?.port;
  return {
    scheme,
    host: url.hostname,
    port: port ? Number(port) : undefined,
    path: url.pathname === '/' ? '' : url.pathname,
    query: url.search,
    username: percentDecoded(url.username),
    password: percentDecoded(url.password),
  };
}

/** A lone `%` is kept, since it can only be a character of the secret. */
function percentDecoded(text: string): string | undefined {
  const decode = (run: string) => Buffer.from(run.replaceAll('%', ''), 'hex').toString();
  return text.replace(/(%[\da-f]{2})+/gi, decode) || undefined;
}

export function originOf(scheme: Scheme, host: string, port: number | undefined): string {
  return new URL(`${scheme}://${host}${port === undefined ? '' : `:${port}`}`).origin;
}

export function basePathOf({ path }: Address): string {
  return path.replace(/\/+$/, '');
}

export function hasCredentials({ username, password }: Address): boolean {
  return username !== undefined || password !== undefined;
}
