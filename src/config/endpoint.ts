import { isIP } from 'node:net';
import { keepSecret } from '../redact.js';
import { type Address, basePathOf, hasCredentials, originOf, parseAddress, type Scheme, URL_KIND } from './address.js';
import { pairs, scalar } from './fields.js';
import type { RuleContext } from './sections.js';
import { usesTls } from './tls.js';

export const endpointAddress = scalar(URL_KIND, (input) =>
  parseAddress(input, 'That holds for gRPC too, which `protocol` chooses.'),
);

export const headers = pairs((name, value) => {
  if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name)) return 'is not a valid header name. Use letters, digits and hyphens.';
  if (/^(content-(type|length|encoding)|transfer-encoding)$/i.test(name)) return 'is set by chtail. Remove it.';
  if (/[^\t\x20-\x7e]/.test(value)) return 'holds a line break or a character that is not plain ASCII. Remove it.';
  return undefined;
});

/** The keys that together say where an OTLP request goes. */
interface Target {
  endpoint?: Address;
  headers?: Record<string, string>;
  tls?: object;
  exact_endpoint?: boolean;
  protocol?: string;
  signals?: string[];
}

function isPrivate(host: string): boolean {
  if (isIP(host)) return /^(127|10|192\.168|172\.(1[6-9]|2\d|3[01]))\.|^0\.0\.0\.0$/.test(host);
  return host.startsWith('[') ? host === '[::1]' : /^[^.]+$|\.(svc|local|localhost|internal)$/.test(host);
}

/** Undefined where a guess could send credentials in the clear across the internet. */
function schemeOf({ scheme, host, port }: Address, tls: object | undefined): Scheme | undefined {
  if (scheme) return scheme;
  if (port === 443 || usesTls(tls)) return 'https';
  if (isPrivate(host)) return 'http';
  return port === undefined ? 'https' : undefined;
}

export function checkEndpoint({ valid, has, report }: RuleContext<Target>): void {
  const { endpoint, exact_endpoint, protocol, signals } = valid;
  const names = Object.keys(valid.headers ?? {}).map((name) => name.toLowerCase());
  if (new Set(names).size < names.length) report('headers', 'has a name twice, in different case. Remove one.');
  if (protocol === 'grpc' && names.some((name) => /[^\w.-]/.test(name))) {
    report('headers', 'has a name that gRPC does not allow. Use letters, digits, hyphens, dots and underscores.');
  }
  if (exact_endpoint && protocol !== 'grpc' && signals && signals.length > 1) {
    report('exact_endpoint', 'is for one signal. Set `signals` to just one, such as [traces].');
  }
  if (!endpoint) return;

  if (!schemeOf(endpoint, valid.tls)) report('endpoint', 'may or may not use TLS. Start it with https:// or http://.');
  if (hasCredentials(endpoint) && names.includes('authorization')) {
    report('endpoint', 'holds credentials, and `headers` has an Authorization too. Remove one of them.');
  }
  const signalPath = /\/v1\/(traces|logs|metrics)$/.exec(basePathOf(endpoint))?.[0];
  if (protocol === 'grpc') {
    if (basePathOf(endpoint) || endpoint.query) report('endpoint', 'has a path, which gRPC does not use. Remove it.');
  } else if (signalPath && !exact_endpoint) {
    const alternative = has('exact_endpoint') ? ', or use `exact_endpoint` to send that one signal there' : '';
    report('endpoint', `ends in ${signalPath}, but chtail adds the path of each signal. Remove it${alternative}.`);
  } else if (endpoint.query && !exact_endpoint) {
    report('endpoint', 'is a base URL, so it cannot have parameters. Remove the ? and what follows it.');
  }
}

/** For a destination that has keys of its own for its credentials. */
export function checkNoCredentials({ valid, report }: RuleContext<Target>): void {
  if (valid.endpoint && hasCredentials(valid.endpoint)) {
    report('endpoint', "holds credentials. Remove them, and use this destination's own keys for them.");
  }
}

export function endpointUrl(address: Address, { tls, exact_endpoint, protocol }: Target): string {
  const scheme = schemeOf(address, tls) ?? 'https';
  const collectorPort = protocol === 'grpc' ? 4317 : 4318;
  const port = address.port ?? (!address.scheme && isPrivate(address.host) ? collectorPort : undefined);
  const rest = exact_endpoint && protocol !== 'grpc' ? address.path + address.query : basePathOf(address);
  return originOf(scheme, address.host, port) + rest;
}

/** Completes `endpoint` and moves the credentials in it to a header. */
export function resolveEndpoint(target: Target & { endpoint: Address }): {
  endpoint: string;
  headers: Record<string, string>;
} {
  const { username = '', password = '' } = target.endpoint;
  return {
    endpoint: endpointUrl(target.endpoint, target),
    headers: {
      ...target.headers,
      ...(hasCredentials(target.endpoint) && { Authorization: basicAuth(username, password) }),
    },
  };
}

/** The value of an Authorization header. It is kept out of messages from then on, since a server may echo it. */
export function basicAuth(user: string, password: string): string {
  const value = `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
  keepSecret(value);
  return value;
}
