import type { Heartbeat } from './describe.js';
import { SourceError } from './errors.js';

/** Behind a balancer that picks one of two servers at random, this many answers all come from one of them once in eight million times. */
const ANSWERS_TO_CLEAR = 24;

const CACHED =
  'the answers come from a cache, so new rows would never be seen. If a proxy caches them, have it pass chtail by, or add the parameter that does so to `url`, as in ?no_cache=1. If the login has use_query_cache = 1, set it to 0.';

interface Heard {
  stampedUs: number;
  /** The last two servers that answered under this id, the latest first. */
  servers: string[];
  /** How many more answers must come from one server before the id counts as that server's alone. */
  doubt: number;
}

/** Compares each heartbeat with the earlier ones, which shows a cache, and two servers that answer under one id. */
export class HeartbeatHistory {
  private readonly heard = new Map<string, Heard>();

  /** Takes the heartbeats of one answer. */
  add(answer: readonly Heartbeat[]): void {
    if (answer.some(({ facts, stampedUs }) => this.heard.get(facts.id)?.stampedUs === stampedUs))
      throw new SourceError(CACHED);
    for (const { facts, stampedUs, serverUuid, tableFacts } of answer) {
      const { servers = [], doubt = 0 } = this.heard.get(facts.id) ?? {};
      // Servers made from one disk image share a UUID, but those that wrote their first log row afterwards differ in this.
      const logUuid = tableFacts.find(([name]) => name === 'query_log')?.[1];
      const server = logUuid === undefined ? servers[0] : serverUuid + logUuid;
      // A server that was replaced does not come back, so only a return shows that there are two.
      const returned = server !== undefined && server === servers[1];
      const twice = answer.filter((other) => other.facts.id === facts.id).length > 1;
      this.heard.set(facts.id, {
        stampedUs,
        servers: server === undefined || server === servers[0] ? servers : [server, ...servers.slice(0, 1)],
        doubt: returned || twice ? ANSWERS_TO_CLEAR : Math.max(0, doubt - 1),
      });
    }
  }

  get isEmpty(): boolean {
    return this.heard.size === 0;
  }

  isAmbiguous(id: string): boolean {
    return (this.heard.get(id)?.doubt ?? 0) > 0;
  }
}

export const ambiguousIdAdvice = (id: string): string =>
  `two servers answer as node ${id}, so their rows cannot be told apart and neither is read. Give each its own host name or native port, or give each a source with its own url and no \`cluster\`. If one server is listed twice in the cluster, list it once.`;
