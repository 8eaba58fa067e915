import { nodeScalar } from './node.js';
import { list } from './sql.js';

// The settings of a login can shorten an answer without any error. The profile that `chtail grants` prints turns them
// all off. For any other login, they are read from the server and judged here.

/** The settings of interest that are in force for chtail's statements on one node, by name. */
export type LoginSettings = ReadonlyMap<string, string>;

/** The limits that end a statement early and in silence unless their overflow mode is `throw`, by that mode. */
export const LIMITS_BY_OVERFLOW_MODE = {
  read_overflow_mode: ['max_rows_to_read', 'max_bytes_to_read'],
  read_overflow_mode_leaf: ['max_rows_to_read_leaf', 'max_bytes_to_read_leaf'],
  result_overflow_mode: ['max_result_rows', 'max_result_bytes'],
  group_by_overflow_mode: ['max_rows_to_group_by'],
  sort_overflow_mode: ['max_rows_to_sort', 'max_bytes_to_sort'],
  set_overflow_mode: ['max_rows_in_set', 'max_bytes_in_set'],
  join_overflow_mode: ['max_rows_in_join', 'max_bytes_in_join'],
  timeout_overflow_mode: ['max_execution_time'],
  timeout_overflow_mode_leaf: ['max_execution_time_leaf'],
};

const isSet = (value = '') => !/^(0|false|)$/.test(value);
const PARALLEL_REPLICAS = ['allow_experimental_parallel_reading_from_replicas', 'enable_parallel_replicas'];

/** Settings that leave rows out of any answer, each with the test for whether its value does. */
const ROW_DROPPERS: Record<string, (value: string, all: LoginSettings) => boolean> = {
  limit: isSet,
  offset: isSet,
  additional_result_filter: isSet,
  additional_table_filters: (value) => /_log|system/.test(value),
  empty_result_for_aggregation_by_empty_set: isSet,
  parallel_replicas_count: (value) => Number(value) > 1,
  parallel_replicas_for_non_replicated_merge_tree: (value, all) =>
    isSet(value) &&
    Number(all.get('max_parallel_replicas')) > 1 &&
    PARALLEL_REPLICAS.some((name) => isSet(all.get(name))),
};

/** Settings that keep queries out of query_log, each with the test for whether its value does. */
export const LOG_THINNERS: Record<string, (value: string) => boolean> = {
  log_queries: (value) => !isSet(value),
  log_queries_probability: (value) => Number(value) < 1,
  log_queries_min_query_duration_ms: (value) => Number(value) > 0,
  log_queries_min_type: (value) => value.startsWith('EXCEPTION'),
};

const NAMES = [
  ...Object.entries(LIMITS_BY_OVERFLOW_MODE).flat(2),
  ...Object.keys(ROW_DROPPERS),
  ...Object.keys(LOG_THINNERS),
  ...PARALLEL_REPLICAS,
  'max_parallel_replicas',
  'allow_experimental_analyzer',
  'readonly',
  'skip_unavailable_shards',
];

const settingsIn = (names: string[], sql: string) => nodeScalar(sql, 'system.settings', `name IN ${list(names)}`);

/** An array of name and value pairs. It comes from system.settings because getSetting() fails on a name that a version lacks. */
export const SETTINGS_SQL = settingsIn(NAMES, 'groupArray([name, value])');

/** Changes when the settings do. It leaves out the one setting that chtail itself may add to a statement. */
export const SETTINGS_DIGEST_SQL = settingsIn(
  NAMES.filter((name) => name !== 'skip_unavailable_shards'),
  'toString(sum(cityHash64(name, value)))',
);

export const usesAnalyzer = (settings: LoginSettings): boolean => isSet(settings.get('allow_experimental_analyzer'));

export const logsEveryQuery = (settings: LoginSettings): boolean =>
  Object.entries(LOG_THINNERS).every(([name, thins]) => !settings.has(name) || !thins(settings.get(name)!));

export interface Shortening {
  /** The settings at fault, as they would be written in SQL. */
  cause: string;
  /** The limit is too high to be reached for now. */
  outOfReach: boolean;
}

/** A statement passes over a log table up to this many times, and also reads some small system tables. */
const PASSES = 4;
const OTHER_ROWS = 100_000;

/** `rows` is how many the node's log tables hold, and `timeoutMs` how long chtail waits for an answer. */
export function shorteningsOf(settings: LoginSettings, rows: number, timeoutMs: number): Shortening[] {
  const isOutOfReach = (limit: string, value: number) =>
    limit.includes('_time') ? value * 1000 > timeoutMs : limit.includes('_rows') && value > PASSES * rows + OTHER_ROWS;
  const limits = Object.entries(LIMITS_BY_OVERFLOW_MODE).flatMap(([mode, names]) =>
    names
      .filter((name) => (settings.get(mode) ?? 'throw') !== 'throw' && isSet(settings.get(name)))
      .map((name) => ({
        cause: `${name} = ${settings.get(name)} with ${mode} = '${settings.get(mode)}'`,
        outOfReach: isOutOfReach(name, Number(settings.get(name))),
      })),
  );
  // A filter's text is not shown, because it may hold values.
  const droppers = Object.entries(ROW_DROPPERS)
    .filter(([name, drops]) => drops(settings.get(name) ?? '', settings))
    .map(([name]) => ({
      cause: name.includes('filter') ? name : `${name} = ${settings.get(name)}`,
      outOfReach: false,
    }));
  return [...limits, ...droppers];
}
