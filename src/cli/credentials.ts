import { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import type { Config, TlsConfig } from '../config/schema.js';
import { usesTls } from '../config/tls.js';
import { messageOf, UsageError } from '../errors.js';
import type { Problem } from '../internal-events/monitor.js';
import { readTls, type TlsMaterial } from '../net/agent.js';

/** A source or a destination. Only a destination has a type. */
interface Peer {
  name: string;
  type?: string;
  tls?: TlsConfig;
}

const labelOf = ({ name, type }: Peer) => `${type === undefined ? 'source' : 'destination'} ${name}`;

/** Node finds a damaged certificate only when it connects, which is too late to keep the old one. */
export function checkCertificates(peers: readonly Peer[]): void {
  for (const peer of peers.filter(({ tls }) => usesTls(tls))) {
    const { ca, cert, key } = readTls(peer.tls!);
    const check = (parse: () => unknown, fault: string) => {
      try {
        parse();
      } catch (error) {
        throw new UsageError(`${labelOf(peer)}: ${fault} (${messageOf(error)}).`);
      }
    };
    if (ca) check(() => new X509Certificate(ca), 'tls.ca_file must hold a PEM certificate');
    check(
      () => createSecureContext({ cert, key }),
      'tls.cert_file and tls.key_file must hold a PEM certificate and its own unencrypted key',
    );
  }
}

/**
 * Whether a source cannot be read at all, or a destination is failing. This is wider than a refused login, because a
 * proxy or an expired certificate refuses in ways that cannot be told from an outage.
 */
function isFailing({ name, type }: Peer, problems: readonly Problem[]): boolean {
  return problems.some(({ subject: { source, node, table, destination } }) =>
    type === undefined ? source === name && !node && !table && !destination : destination === name && !node,
  );
}

/** The secrets and certificates with which an agent was started. */
export class Credentials {
  private readonly certificates: Map<Peer, TlsMaterial>;

  constructor(private readonly config: Config) {
    const peers: Peer[] = [...config.sources, ...config.destinations];
    this.certificates = new Map(peers.map((peer) => [peer, readTls(peer.tls ?? {})]));
  }

  /**
   * The config with the new secrets of whatever is failing, if its files have changed. The others keep theirs, because
   * a new secret may be written before its server accepts it.
   */
  renew(problems: readonly Problem[], reread: () => Config): { config: Config; of: string[] } | undefined {
    const failing = [...this.certificates.keys()].filter((peer) => isFailing(peer, problems));
    if (failing.length === 0) return undefined;
    const fresh = reread();
    const changed: Peer[] = [];
    const renewed = <Item extends Peer>(olds: Item[], news: Item[]) =>
      olds.map((old, index) => {
        const now = news[index]!;
        if (!failing.includes(old)) return old;
        if (isDeepStrictEqual([old, this.certificates.get(old)], [now, readTls(now.tls ?? {})])) return old;
        changed.push(now);
        return now;
      });
    const sources = renewed(this.config.sources, fresh.sources);
    const destinations = renewed(this.config.destinations, fresh.destinations);
    if (changed.length === 0) return undefined;
    // The new agent reads the certificates of all, not only those that have changed.
    checkCertificates([...sources, ...destinations]);
    return { config: { ...this.config, sources, destinations }, of: changed.map(labelOf) };
  }
}
