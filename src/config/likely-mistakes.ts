import { explainNativePort } from './clickhouse-login.js';
import type { Problem } from './problems.js';
import type { Config, SourceConfig, TlsConfig } from './schema.js';
import { isBlank } from './sections.js';
import { usesTls } from './tls.js';

type Doubt = [key: string, message: string | false | undefined];
type Login = Pick<SourceConfig, 'url' | 'password' | 'tls'>;
type OtlpTarget = { endpoint: string; protocol: string; tls: TlsConfig };
type Written = Record<'sources' | 'destinations', { password_file?: unknown }[]>;

/** Settings that are usually wrong but can be right, so they get a warning. `written` is the input that gave `config`. */
export function likelyMistakes(config: Config, written: unknown): Problem[] {
  return (['sources', 'destinations'] as const).flatMap((group) =>
    config[group].flatMap((item, index) => {
      const fromFile = !isBlank((written as Written)[group][index]?.password_file);
      const doubts = [
        ...('password' in item ? aboutLogin(item as Login, fromFile) : []),
        ...('protocol' in item ? aboutOtlp(item as unknown as OtlpTarget) : []),
      ];
      return doubts.flatMap(([key, message]) => (message ? [{ path: [group, index, key], message }] : []));
    }),
  );
}

function aboutLogin({ url, password, tls }: Login, fromFile: boolean): Doubt[] {
  const key = fromFile ? 'password_file' : 'password';
  return [
    ['url', url && explainNativePort(portOf(url))],
    ['url', url && explainUnusedTls(url, tls)],
    [key, password !== password.trim() && 'begins or ends with a space, which is kept. Remove it unless it belongs.'],
    [key, fromFile && password === '' && 'is empty, so no password is sent. Put the password in it.'],
  ];
}

function aboutOtlp({ endpoint, protocol, tls }: OtlpTarget): Doubt[] {
  const [usual, other, otherProtocol] = protocol === 'grpc' ? [4317, 4318, 'http/protobuf'] : [4318, 4317, 'grpc'];
  const swapped = `has port ${other}, which is usually for ${otherProtocol}. Use port ${usual}, or set \`protocol\` to ${otherProtocol}.`;
  return [
    ['endpoint', portOf(endpoint) === other && swapped],
    ['endpoint', explainUnusedTls(endpoint, tls)],
  ];
}

function explainUnusedTls(url: string, tls: TlsConfig): string | false {
  return usesTls(tls) && url.startsWith('http:') && 'starts with http://, so the TLS files are not used. Use https://.';
}

function portOf(url: string): number {
  return Number(new URL(url).port);
}
