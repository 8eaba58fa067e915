/** A system table that chtail reads and does not ship row by row. */
export interface SupportTable {
  name: string;
  /** The part of chtail that reads it, which decides whether a config needs the grant. */
  usedBy: 'trace context' | 'start-up trace' | 'coverage' | 'metrics';
}

const usedBy = (use: SupportTable['usedBy'], names: string[]): SupportTable[] =>
  names.map((name) => ({ name, usedBy: use }));

export const SUPPORT_TABLES: SupportTable[] = [
  ...usedBy('trace context', ['mutations']),
  ...usedBy('start-up trace', ['asynchronous_loader']),
  ...usedBy('coverage', ['detached_parts', 'disks', 'events', 'parts', 'processes', 'user_processes']),
  ...usedBy('metrics', [
    'asynchronous_metric_log',
    'asynchronous_metrics',
    'dictionaries',
    'merges',
    'metric_log',
    'metrics',
    'replicas',
    'replicated_fetches',
  ]),
];
