import type { Node } from '../clickhouse/node.js';
import { literal } from '../clickhouse/sql.js';
import { partsOf } from '../clickhouse/table-key.js';
import type { Ask } from '../clickhouse/together.js';
import type { SourceConfig } from '../config/schema.js';
import type { Diagnosis } from './diagnosis.js';

export interface Inspection {
  ask: Ask;
  node: Node;
  nodes: readonly Node[];
  ownUsers: readonly string[];
  /** chtail's first query since the server started has had time to be flushed. */
  ownQueriesAreDue: boolean;
  config: SourceConfig;
  /** Says that a table should have a row by now. Returns whether that was first said long enough ago for a flush. */
  isOverdue(table: string): boolean;
}

/** Stands for a diagnosis that can be made only once the server has had time for a flush. */
export const UNDECIDED = 'undecided';
export type Finding = Diagnosis | typeof UNDECIDED | undefined;

export function isTable(key: string, column = 'name'): string {
  const { database, table } = partsOf(key);
  return `database = ${literal(database)} AND ${column} = ${literal(table)}`;
}
