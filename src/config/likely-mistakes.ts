import { explainNativePort } from './clickhouse-login.js';
import type { Path, Problem } from './problems.js';
import type { Config, TlsConfig } from './schema.js';
import { usesTls } from './tls.js';

/** Settings that are usually wrong but can be right, so they get a warning and not an error. */
export function likelyMistakes({ sources, destinations }: Config): Problem[] {
  const found: Problem[] = [];
  const note = (path: Path, message: string | false | undefined) => message && found.push({ path, message });
  const portOf = (url: string) => Number(new URL(url).port);
  const checkTls = (path: Path, url: string, tls: TlsConfig) =>
    note(
      path,
      usesTls(tls) && url.startsWith('http:') && 'starts with http://, so the TLS files are not used. Use https://.',
    );
  const checkClickHouse = (path: Path, url: string, tls: TlsConfig) => {
    note(path, explainNativePort(portOf(url)));
    checkTls(path, url, tls);
  };

  sources.forEach(({ url, tls }, index) => url && checkClickHouse(['sources', index, 'url'], url, tls));
  destinations.forEach((destination, index) => {
    if (destination.type === 'clickhouse')
      checkClickHouse(['destinations', index, 'url'], destination.url, destination.tls);
    if (destination.type !== 'otlp') return;
    const path = ['destinations', index, 'endpoint'];
    const [usual, other, otherProtocol] =
      destination.protocol === 'grpc' ? [4317, 4318, 'http/protobuf'] : [4318, 4317, 'grpc'];
    checkTls(path, destination.endpoint, destination.tls);
    note(
      path,
      portOf(destination.endpoint) === other &&
        `has port ${other}, which is usually for ${otherProtocol}. Use port ${usual}, or set \`protocol\` to ${otherProtocol}.`,
    );
  });
  return found;
}
