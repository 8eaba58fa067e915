import type { Node } from '../clickhouse/node.js';
import { clock } from '../clock.js';

const DAY_MS = 86_400_000;

/** What the state remembers of a node. */
export interface KnownNode {
  /** Unset while the node answers. */
  missingSince?: number;
  /** It is missing, but the cluster is complete without it, or its data is now under another node's name. */
  left?: boolean;
  /** The UUID of its query_log, by which a container with a new host name is known again. */
  data?: string;
  /** The server's SystemLogErrorOnFlush, and the start since which it counts. */
  failedFlushes?: { startedAt: number; clockOffset?: number; count: number };
}

export const KNOWN_NODE_NOTE = 'presence';

/** Of a node that is not among the `live` ones. */
export function hasLeft({ data = '' }: KnownNode, live: readonly Node[], clusterSize: number | undefined): boolean {
  if (clusterSize !== undefined) return live.length >= clusterSize;
  // In an Ordinary database every UUID is nil.
  return (
    /[^0-]/.test(data) && live.some(({ tables }) => [...(tables.get('query_log')?.uuids.values() ?? [])].includes(data))
  );
}

/** A missing node counts as a failure unless it has left the cluster or has been missing for a day. */
export function isDown({ missingSince, left }: KnownNode): boolean {
  return missingSince !== undefined && !left && clock.wall() - missingSince < DAY_MS;
}
