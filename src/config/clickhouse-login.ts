import { keepSecret } from '../redact.js';
import { type Address, basePathOf, originOf, parseAddress, URL_KIND } from './address.js';
import { scalar, text } from './fields.js';
import { InvalidValue } from './problems.js';
import { oneFormOf, password, passwordFile } from './secrets.js';
import type { RuleContext } from './sections.js';

/** Each port of the native protocol, with the HTTP port that usually goes with it. */
const NATIVE_PORTS = new Map([
  [9000, 8123],
  [9440, 8443],
]);

export function explainNativePort(port: number | undefined): string | undefined {
  const httpPort = port && NATIVE_PORTS.get(port);
  if (!httpPort) return undefined;
  return `has port ${port}, which is ClickHouse's native protocol. chtail needs the HTTP port, usually ${httpPort}.`;
}

/** These would change how a statement is sent or how its answer comes. */
const RESERVED_PARAMETER = /^(query|query_id|database|default_format|compress|decompress|session_\w+)$/;

/** The user and the password are taken out of the parameters, and the others stay in `query`. */
function parseClickHouseAddress(input: string): Address {
  const address = parseAddress(input, "chtail uses ClickHouse's HTTP port (8123 or 8443), not the native protocol.");
  // With a scheme it is only a warning: a tunnel or a proxy may really serve HTTP there.
  const native = address.scheme ? undefined : explainNativePort(address.port);
  if (native) throw new InvalidValue(native);
  const parameters = new URLSearchParams(address.query);
  const others = new URLSearchParams([...parameters].filter(([name]) => name !== 'user' && name !== 'password'));
  return {
    ...address,
    query: others.size > 0 ? `?${others}` : '',
    username: address.username ?? (parameters.get('user') || undefined),
    password: address.password ?? (parameters.get('password') || undefined),
  };
}

export const clickhouseAddress = scalar(URL_KIND, (input): Address => {
  const address = parseClickHouseAddress(input);
  if (address.query) throw new InvalidValue('has parameters other than user and password after its ?. Remove them.');
  return address;
});

/** A source's parameters go with every request, for a proxy in front of the server. */
export const sourceAddress = scalar(URL_KIND, (input): Address => {
  const address = parseClickHouseAddress(input);
  for (const [name, value] of new URLSearchParams(address.query)) {
    if (RESERVED_PARAMETER.test(name))
      throw new InvalidValue(`has the parameter ${name}, which chtail cannot work with. Remove it.`);
    if (/key|token|secret|pass|auth|sig/i.test(name)) keepSecret(value);
  }
  return address;
});

export const loginKeys = {
  username: text.optional().meta({ description: 'The ClickHouse user.', 'x-default': 'default' }),
  password: password.optional().describe("The user's password. Empty by default."),
  password_file: passwordFile.optional().describe('A file that holds `password`.'),
};

interface Login {
  url?: Address;
  username?: string;
  password?: string;
  password_file?: string;
}

export function checkLogin(context: RuleContext<Login>): void {
  oneFormOf('password', { required: false })(context);
  const { url, username, password, password_file } = context.valid;
  const differ = (a: string | undefined, b: string | undefined) => a !== undefined && b !== undefined && a !== b;
  if (differ(url?.username, username)) context.report('url', 'names another user than `username`. Remove one of them.');
  if (differ(url?.password, password ?? password_file)) {
    context.report('url', 'holds a password, and a different one is set beside it. Remove one of them.');
  }
}

export function credentialsOf(login: Login): { username: string; password: string } {
  const username = login.username ?? login.url?.username ?? 'default';
  const password = login.password ?? login.password_file ?? login.url?.password ?? '';
  keepSecret(password, Buffer.from(`${username}:${password}`).toString('base64'));
  return { username, password };
}

export function isCloudHost(address: Address | undefined): boolean {
  return /\.clickhouse\.cloud\.?$/.test(address?.host ?? '');
}

export function clickhouseUrl(address: Address, { preferTls }: { preferTls: boolean }): string {
  const { scheme, host, port } = address;
  if (scheme) return originOf(scheme, host, port) + basePathOf(address) + address.query;
  const secure = preferTls || isCloudHost(address) || port === 8443 || port === 443;
  return (
    originOf(secure ? 'https' : 'http', host, port ?? (secure ? 8443 : 8123)) + basePathOf(address) + address.query
  );
}
