import { duration, LONGEST_TIMER } from './duration.js';
import { choice, flag, fraction, integer, list, text, textMatching } from './fields.js';
import { re2Pattern } from './re2.js';
import { keys, section } from './sections.js';

export const TEXT_LOG_LEVELS = [
  'fatal',
  'critical',
  'error',
  'warning',
  'notice',
  'information',
  'debug',
  'trace',
  'test',
] as const;

const enabled = flag.prefault(true).describe('Whether to read it.');
const names = list(text).prefault([]);
const profileEvent = textMatching(/^[A-Za-z_]\w*$/, 'must be the plain name of an event, such as SelectedRows.');

const queryLog = keys({
  enabled,
  slow_threshold: duration()
    .prefault('5s')
    .describe('A query this slow is logged as WARN and never sampled away. 0 turns this off.'),
  exclude_users: names.describe("Leave out these users' queries."),
  exclude_databases: names.describe('Leave out a query when every table it uses is in one of these.'),
  exclude_query_kinds: names.describe('Leave out these kinds, such as `Insert` or `Show`, in any case.'),
  min_duration: duration().prefault('0').describe('Leave out successful queries faster than this.'),
  sample_rate: fraction.prefault(1).describe('The share of traces kept. Failed and slow queries always are.'),
  comment_keys: names.describe(
    'Keys of sqlcommenter comments and of a JSON `log_comment` to send, unmasked, as `clickhouse.comment.<key>`.',
  ),
  profile_events: list(profileEvent, { most: 60 })
    .prefault([
      'SelectedParts',
      'SelectedMarks',
      'MarkCacheHits',
      'MarkCacheMisses',
      'QueryCacheHits',
      'CachedReadBufferReadFromCacheBytes',
      'CachedReadBufferReadFromSourceBytes',
      'S3ReadRequestsCount',
      'S3WriteRequestsCount',
    ])
    .describe('Up to 60 ProfileEvents to send as `clickhouse.profile_event.<name>`.'),
});

const textLog = keys({
  enabled,
  level: choice(TEXT_LOG_LEVELS, { warn: 'warning', info: 'information', err: 'error', crit: 'critical' })
    .prefault('warning')
    .describe('The least severe level sent.'),
  exclude_loggers: names.describe("Leave out these loggers' messages."),
});

const partLog = keys({
  enabled,
  include_removals: flag.prefault(false).describe('Also send the removal of parts.'),
  include_system_database: flag.prefault(false).describe('Also send the parts of the `system` database.'),
  include_destination_tables: flag
    .prefault(false)
    .describe(
      'Also send the parts of `otel_*` tables in the database of a `clickhouse` destination. Feeds back if that is this server.',
    ),
});

const metrics = keys({
  enabled: flag.prefault(true).describe('Whether to collect them.'),
  interval: duration('50ms', LONGEST_TIMER)
    .prefault('30s')
    .describe('How often attribution, counters and running work are read.'),
  structure_interval: duration('50ms', LONGEST_TIMER)
    .prefault('5m')
    .describe('How often parts, disks, replicas and dictionaries are read.'),
  include: re2Pattern
    .optional()
    .describe('Further server metrics by name, in RE2 syntax, such as `^ClickHouseProfileEvents_S3`.'),
  max_series: integer(1).prefault(500).describe('Series per node and metric; the rest go to an overflow series.'),
  top_queries: integer(0, 1000).prefault(10).describe('Query shapes reported each minute.'),
});

/** What a source reads. */
export const tableKeys = {
  query_log: section(queryLog).prefault({}).describe('Queries, from `system.query_log`.'),
  text_log: section(textLog).prefault({}).describe("The server's own log, from `system.text_log`."),
  part_log: section(partLog).prefault({}).describe('Merges, mutations, fetches and new parts, from `system.part_log`.'),
  predicate_statistics_log: section(keys({ enabled }))
    .prefault({})
    .describe('How selective each filter was, where the server has `system.predicate_statistics_log`.'),
  asynchronous_loader: section(keys({ enabled }))
    .prefault({})
    .describe("The jobs of the server's start, where it has `system.asynchronous_loader`."),
  metrics: section(metrics).prefault({}).describe("Resource use by activity, and the server's counters and gauges."),
};
