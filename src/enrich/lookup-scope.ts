import type { Node } from '../clickhouse/node.js';
import type { Settings } from '../tables/table.js';

/** Another table has yet to be flushed. */
export const WAIT = 'wait';

/** Where a row's context is sought. */
export interface LookupScope {
  node: Node;
  nodes: readonly Node[];
  settings: Settings;
  /** Whether a young row may wait for its context. */
  waitForContext: boolean;
}

export function mayWait(timeUs: number, { node, settings, waitForContext }: LookupScope): boolean {
  return waitForContext && Math.abs(node.now() - timeUs / 1e6) < settings.config.flush_wait / 1000;
}
