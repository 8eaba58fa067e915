import type { QueryIdentity } from '../tables/query-identity.js';
import { timeOf } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';

/** For each of the two generations. A query is taken to need this much besides its text. */
const GENERATION_BYTES = 8_000_000;
const QUERY_BYTES = 1600;
/** The server logs a failed request's last lines just after it has stamped the query's row. */
const LAST_LINES_US = 20_000;

type Query = QueryIdentity & Stamped;

/** Whether a query that ended at `endUs` had started and could still write a part or a line at `atUs`. */
export const wasLoggingAt = ({ startUs, code }: QueryIdentity, endUs: number, atUs: number): boolean =>
  startUs <= atUs && atUs <= endUs + (code === 0 ? 0 : LAST_LINES_US);

export interface Recent<Found> {
  node: string;
  query: Query;
  /** What was looked up for it. */
  found: Found;
}

/** The finished queries that were read last, by which a part or a log line finds its query without asking the server. */
export class RecentQueries<Found> {
  private newer = new Map<number, Recent<Found>[]>();
  private older = new Map<number, Recent<Found>[]>();
  private bytes = 0;
  private readonly newestUs = new Map<string, number>();

  /** Notes how far a node's query_log has been read. */
  readUpTo(node: string, timeUs: number): void {
    this.newestUs.set(node, Math.max(timeUs, this.newestUs.get(node) ?? 0));
  }

  newestOn(node: string): number | undefined {
    return this.newestUs.get(node);
  }

  add(recent: Recent<Found>): void {
    const { node, query } = recent;
    if (this.bytes > GENERATION_BYTES) [this.older, this.newer, this.bytes] = [this.newer, new Map(), 0];
    this.bytes += QUERY_BYTES + query.text.length;
    const others = this.newer
      .get(query.idHash)
      ?.filter((other) => other.node !== node || other.query.key !== query.key);
    // An application that gives every query the same id must not make each search long.
    this.newer.set(query.idHash, [recent, ...(others?.slice(0, 100) ?? [])]);
  }

  /** Only one query with a given id runs at a time, so one that was running then is the right one, whatever else is known. */
  runningAt(node: string, idHash: number, atUs: number): Recent<Found> | undefined {
    const started = [...(this.newer.get(idHash) ?? []), ...(this.older.get(idHash) ?? [])].filter(
      (each) => each.node === node && each.query.startUs !== 0 && each.query.startUs <= atUs,
    );
    const running = started.find(({ query }) => atUs <= timeOf(query));
    const [last] = started.sort((a, b) => b.query.startUs - a.query.startUs);
    return running ?? (last && wasLoggingAt(last.query, timeOf(last.query), atUs) ? last : undefined);
  }
}
