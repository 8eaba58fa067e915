import { LIMITS_BY_OVERFLOW_MODE } from '../clickhouse/login-settings.js';
import { isAtLeast } from '../clickhouse/node.js';
import { literal, plainName } from '../clickhouse/sql.js';
import { isSystemKey, tableSql } from '../clickhouse/table-key.js';
import type { SourceConfig } from '../config/schema.js';
import { chunksOf } from '../lists.js';
import { isEnabled, TABLES } from '../tables/index.js';
import { SUPPORT_TABLES, type SupportTable } from '../tables/support-tables.js';
import { neededTable } from '../tables/table.js';

/** Where a version has no wildcard grants, this many of the copies that upgrades leave are granted in advance. */
const COPIES = 10;
const COPIES_A_LINE = 3;

/** Other rows find their query and its caller in these, whether or not their own rows are shipped. */
const FOR_CONTEXT = ['query_log', 'opentelemetry_span_log'];

export const DEFAULT_READER = 'chtail';

export interface ReaderOptions {
  user: string;
  /** Without it, the SQL is valid on every version from 24.8 on. */
  version?: string | undefined;
  /** Without it, all that any config needs is granted, but for a cluster read. */
  config?: SourceConfig | undefined;
  onCluster?: string | undefined;
  /**
   * `reader` exists and can only read. `own` may exist, and is chtail's by its name. An `unknown` user gets the profile
   * only if it is created here, because an existing one may be someone's who needs to write.
   */
  login: 'reader' | 'own' | 'unknown';
  /** The renamed copies of log tables that the server has. */
  copies?: readonly string[] | undefined;
  /** The user's password, where the config has it. */
  hashedPassword?: { hash: string; salt: string } | undefined;
}

/** A line break in a name must not end the comment. */
export const comment = (text: string): string => `-- ${text.replace(/\p{Cc}/gu, ' ')}`;

type Group = [reason: string, settings: Record<string, string | number>];

const all = (names: string[], value: string | number) => Object.fromEntries(names.map((name) => [name, value]));
const words = (text: string) => text.trim().split(/\s+/);

const OVERFLOW_MODES = [...Object.keys(LIMITS_BY_OVERFLOW_MODE), 'distinct_overflow_mode', 'transfer_overflow_mode'];
const LIMITS = Object.values(LIMITS_BY_OVERFLOW_MODE)
  .flat()
  .filter((name) => name !== 'max_execution_time');

function profileOf(since: (year: number, month: number) => boolean | undefined): Group[] {
  return [
    ['', { readonly: 1, max_threads: 2, max_memory_usage: 2_000_000_000, enable_http_compression: 1 }],
    ['Otherwise one dead replica fails the read of all the others.', { skip_unavailable_shards: 1 }],
    [
      'Before 25.6, replicas with different tables can be read only by the analyzer.',
      since(24, 3) === false ? {} : { allow_experimental_analyzer: 1 },
    ],
    ['This includes the time that a slow backend takes over the rows.', { max_execution_time: 600 }],
    [
      'A backlog is read 40,000 rows at a time. Where they must be sorted, these keep long texts within the memory limit.',
      {
        max_block_size: 2048,
        max_bytes_before_external_sort: 200_000_000,
        ...(since(25, 1) && { max_bytes_ratio_before_external_sort: 0 }),
      },
    ],
    [
      'The rest undoes what the default profile may say. These would cut an answer short without an error.',
      all(OVERFLOW_MODES, 'throw'),
    ],
    [
      'These would leave rows out, give an old answer or change its shape.',
      {
        ...all(
          words(
            'limit offset use_query_cache final extremes empty_result_for_aggregation_by_empty_set aggregate_functions_null_for_empty group_by_use_nulls join_use_nulls prefer_column_name_to_alias distributed_group_by_no_merge',
          ),
          0,
        ),
        // additional_table_filters must never be set here. The server stores a map in a profile in a form that it
        // cannot parse, and then fails to start. The inspector reports that setting instead.
        additional_result_filter: '',
        session_timezone: '',
        dialect: 'clickhouse',
      },
    ],
    [
      'These would spread a read over other replicas, whose log tables hold other rows.',
      {
        allow_experimental_parallel_reading_from_replicas: 0,
        max_parallel_replicas: 1,
        parallel_replicas_count: 0,
        parallel_replicas_custom_key: '',
      },
    ],
    [
      'These would refuse a read, or slow it down.',
      {
        ...all(LIMITS, 0),
        ...all(
          words(`max_columns_to_read max_temporary_columns max_temporary_non_const_columns max_partitions_to_read
          min_execution_speed min_execution_speed_bytes max_execution_speed max_execution_speed_bytes max_estimated_execution_time
          force_index_by_date force_primary_key force_optimize_projection force_optimize_skip_unused_shards implicit_transaction`),
          0,
        ),
        force_optimize_projection_name: '',
        max_query_size: 262_144,
        max_ast_depth: 1000,
        max_ast_elements: 50_000,
        max_expanded_ast_elements: 500_000,
        max_subquery_depth: 100,
      },
    ],
    [
      "A busy server is when its logs matter most. Only the server's own max_concurrent_queries applies, and a read waits for a place.",
      {
        ...all(words('max_concurrent_queries_for_all_users max_concurrent_queries_for_user max_sessions_for_user'), 0),
        queue_max_wait_ms: 5000,
      },
    ],
    [
      "Profiling chtail's own statements would add about a sixth to what they cost.",
      { log_processors_profiles: 0, query_profiler_real_time_period_ns: 0, query_profiler_cpu_time_period_ns: 0 },
    ],
    [
      "chtail's own rows show that query_log is being written. log_queries = 0 would give that up for a lower cost on a quiet server.",
      {
        log_queries: 1,
        log_queries_probability: 1,
        log_queries_min_query_duration_ms: 0,
        log_queries_min_type: 'QUERY_START',
      },
    ],
  ];
}

function settingsSql(groups: Group[]): string {
  const lines = groups.flatMap(([reason, settings]) =>
    Object.entries(settings).map(([name, value], i) => {
      const heading = reason && i === 0 ? `    ${comment(reason)}\n` : '';
      return `${heading}    ${name} = ${typeof value === 'string' ? literal(value) : value}`;
    }),
  );
  return lines.join(',\n');
}

function isNeeded({ usedBy }: SupportTable, config: SourceConfig): boolean {
  if (usedBy === 'metrics') return config.metrics.enabled;
  return usedBy !== 'start-up trace' || config.asynchronous_loader.enabled;
}

/** The statements that create a reader. Running them again, or for a user who exists, takes nothing away from anyone. */
export function readerSql(options: ReaderOptions): string {
  const { user, version, config, onCluster, login, hashedPassword, copies = [] } = options;
  const since = (year: number, month: number) =>
    version === undefined ? undefined : isAtLeast({ version }, year, month);
  const name = plainName(user);
  const profileName = user === DEFAULT_READER ? 'chtail_reader' : `chtail_reader_${user}`;
  const profile = plainName(profileName);
  const everywhere = onCluster === undefined ? '' : ` ON CLUSTER ${literal(onCluster)}`;
  const grant = (privileges: string) => `GRANT${everywhere} ${privileges} TO ${name};`;
  const select = (table: string) => `SELECT ON ${tableSql(table)}`;

  const logGrant = (table: string) => {
    if (!isSystemKey(table)) return grant(select(table));
    if (since(25, 1)) return grant(`SELECT ON system.${table}*`);
    const names = new Set([
      table,
      ...Array.from({ length: COPIES }, (_, i) => `${table}_${i}`),
      ...copies.filter((copy) => copy.startsWith(`${table}_`)),
    ]);
    return grant(
      chunksOf([...names].map(select), COPIES_A_LINE)
        .map((line) => line.join(', '))
        .join(',\n    '),
    );
  };
  const logs = TABLES.filter((table) => !config || isEnabled(config, table) || FOR_CONTEXT.includes(table.name));
  // 25.8 passes a statement on to the other nodes with the parameter of its password unfilled, which they refuse.
  const byHash = hashedPassword !== undefined && onCluster !== undefined;
  const createUser = [
    ...(onCluster !== undefined && !byHash
      ? [
          comment(
            'A password that is a parameter cannot go ON CLUSTER, so run the next statement on every node before the rest.',
          ),
        ]
      : []),
    byHash
      ? `CREATE USER IF NOT EXISTS ${name}${everywhere} IDENTIFIED WITH sha256_hash BY '${hashedPassword.hash}' SALT '${hashedPassword.salt}'`
      : `CREATE USER IF NOT EXISTS ${name} IDENTIFIED BY {password:String}`,
  ].join('\n');

  const createProfile = `CREATE SETTINGS PROFILE IF NOT EXISTS ${profile}${everywhere} SETTINGS readonly = 1`;
  const toUser = login === 'unknown' ? '' : `\n    TO ${name}`;

  const blocks = [
    login === 'unknown'
      ? [
          `${createProfile};`,
          comment('A user who exists already keeps the settings that it has. If only chtail uses it, also run:'),
          comment(`  ALTER SETTINGS PROFILE ${profile}${everywhere} TO ${name};`),
          `${createUser} SETTINGS PROFILE ${literal(profileName)};`,
        ]
      : [...(login === 'own' ? [`${createUser};`] : []), `${createProfile} TO ${name};`],
    [
      '-- An upgrade renames a log table to query_log_0, query_log_1 and so on, with rows that may still be unread.',
      ...[...logs, ...(config?.tables ?? [])].map((table) => logGrant(neededTable(table))),
    ],
    [
      "-- For trace context, the server's start, its count of its queries, and the metrics.",
      ...SUPPORT_TABLES.filter((table) => !config || isNeeded(table, config)).map((table) => grant(select(table.name))),
    ],
    [
      "-- Some of those list only the tables that the user may SHOW. This gives no table's rows.",
      grant('SHOW TABLES, SHOW DICTIONARIES ON *.*'),
    ],
    ...(config?.cluster === undefined
      ? []
      : [['-- For clusterAllReplicas. readonly = 1 still forbids remote() and all writes.', grant('REMOTE ON *.*')]]),
    [
      '-- This comes last, so that a setting which the server refuses still leaves a read-only user with its grants.',
      `ALTER SETTINGS PROFILE ${profile}${everywhere} SETTINGS`,
      `${settingsSql(profileOf(since))}${toUser};`,
    ],
  ];
  return `${blocks.map((lines) => lines.join('\n')).join('\n\n')}\n`;
}
