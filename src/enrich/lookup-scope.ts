import type { Node } from '../clickhouse/node.js';
import type { Settings } from '../tables/table.js';

/** Stands for a context that may be in a table which has yet to be flushed. */
export const WAIT = 'wait';

/** Where a row's context is sought. */
export interface LookupScope {
  node: Node;
  nodes: readonly Node[];
  settings: Settings;
  /** Whether a young row may wait for its context. */
  waitForContext: boolean;
  /** No later poll will offer the row again, as in `replay`. Otherwise even `run --once` leaves a row that would be lost. */
  isFinal?: boolean | undefined;
}

/** The nodes that have all of these tables, with the row's own node first. */
export function nodesWith({ node, nodes }: LookupScope, ...tables: string[]): Node[] {
  const others = nodes.filter(({ id }) => id !== node.id);
  return [node, ...others].filter((each) => tables.every((table) => each.tables.has(table)));
}

export function mayWait(timeUs: number, { node, settings, waitForContext }: LookupScope): boolean {
  return waitForContext && Math.abs(node.now() - timeUs / 1e6) < settings.config.flush_wait / 1000;
}
