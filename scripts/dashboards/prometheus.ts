import { graph, queryVariable, type Dashboard, type DataSource, type Panel } from './grafana-model.js';

// The Grafana dashboard over Prometheus or Mimir, under the names that they give to OTLP metrics by default.

export const PROMETHEUS: DataSource = {
  type: 'prometheus',
  // It has to match a series that lacks the label too, such as the overflow series.
  allValue: '.*',
  seriesName: {},
  target: (expr) => ({ editorMode: 'code', expr, range: true }),
};

const NODES = 'job=~"$job", instance=~"$instance"';
const USERS = `${NODES}, clickhouse_user=~"$user"`;
const CORES = 'suffix: cores';
const ALL_USERS = 'The user variable does not apply.';
const TABLE = ['clickhouse_database', 'clickhouse_table'];

interface Graph {
  title: string;
  description: string;
  unit: string;
}

const rate = (metric: string, scope: string) => `rate(${metric}{${scope}}[$__rate_interval])`;
const legendOf = (labels: string[]) => labels.map((label) => `{{${label}}}`).join(' ');

/** A stacked graph whose lines add up to the whole. */
const sumBy = (labels: string[], series: string, heading: Graph): Panel =>
  graph(PROMETHEUS, { ...heading, query: `sum by (${labels.join(', ')}) (${series})`, legend: legendOf(labels) });

const topTen = (aggregate: 'sum' | 'max', labels: string[], series: string, heading: Graph): Panel =>
  graph(PROMETHEUS, {
    ...heading,
    stacked: false,
    query: `topk(10, ${aggregate} by (${labels.join(', ')}) (${series}))`,
    legend: legendOf(labels),
  });

function percentile(rank: number): string {
  const buckets = `sum by (le) (${rate('clickhouse_query_duration_seconds_bucket', USERS)})`;
  return `label_replace(histogram_quantile(${rank / 100}, ${buckets}), "percentile", "p${rank}", "", "")`;
}

const QUERIES = [
  sumBy(['db_operation_name'], rate('clickhouse_query_duration_seconds_count', USERS), {
    title: 'Queries',
    description: 'Requests from clients, before any sampling. A distributed query counts once.',
    unit: 'reqps',
  }),
  graph(PROMETHEUS, {
    title: 'Query duration',
    description: 'Estimated from the buckets of a histogram, which end at 300 s.',
    unit: 's',
    stacked: false,
    query: `${percentile(50)}\nor ${percentile(99)}`,
    legend: legendOf(['percentile']),
  }),
  sumBy(['error_type'], rate('clickhouse_query_duration_seconds_count', `${USERS}, error_type!=""`), {
    title: 'Errors',
    description: 'Failed requests, by the name of the error.',
    unit: 'reqps',
  }),
  sumBy(TABLE, rate('clickhouse_async_insert_failures_total', NODES), {
    title: 'Failed asynchronous inserts',
    description: `Their rows were dropped, and a client that did not wait was never told. ${ALL_USERS}`,
    unit: 'reqps',
  }),
];

const CPU = [
  sumBy(['clickhouse_activity'], rate('clickhouse_cpu_time_seconds_total', NODES), {
    title: 'CPU by activity',
    description: `The activities add up to the nodes' total. ${ALL_USERS}`,
    unit: CORES,
  }),
  topTen('sum', ['clickhouse_user'], rate('clickhouse_query_cpu_time_seconds_total', USERS), {
    title: 'CPU by user',
    description: 'The ten busiest, with their work on shards.',
    unit: CORES,
  }),
  topTen('sum', TABLE, rate('clickhouse_table_cpu_time_seconds_total', NODES), {
    title: 'CPU by table',
    description: `The ten busiest, by their queries, the views that write to them, merges, mutations and fetches. ${ALL_USERS}`,
    unit: CORES,
  }),
];

const RESOURCES = [
  sumBy(['clickhouse_activity'], `clickhouse_memory_usage_bytes{${NODES}}`, {
    title: 'Memory by activity',
    description: ALL_USERS,
    unit: 'bytes',
  }),
  sumBy(['clickhouse_activity', 'disk_io_direction'], rate('clickhouse_disk_io_bytes_total', NODES), {
    title: 'Disk by activity',
    description: `Bytes to and from block devices. ${ALL_USERS}`,
    unit: 'binBps',
  }),
  sumBy(['clickhouse_activity'], `clickhouse_running_count{${NODES}}`, {
    title: 'Running now',
    description: `Queries, merges and mutations. ${ALL_USERS}`,
    unit: 'short',
  }),
];

const HEALTH = [
  topTen('max', TABLE, `clickhouse_table_fullest_partition{${NODES}}`, {
    title: 'Parts in the fullest partition',
    description: 'By default the server slows inserts at 1000, and refuses them at 3000.',
    unit: 'short',
  }),
  topTen('max', TABLE, `clickhouse_replica_delay_seconds{${NODES}}`, {
    title: 'Replica delay',
    description: 'Of the replica that is furthest behind. Empty without replicated tables.',
    unit: 's',
  }),
  sumBy(['instance'], `clickhouse_mutations_failing{${NODES}}`, {
    title: 'Failing mutations',
    description: 'The cause is in latest_fail_reason of system.mutations.',
    unit: 'short',
  }),
  topTen(
    'max',
    ['instance', 'clickhouse_disk'],
    `1 - clickhouse_disk_free_bytes{${NODES}} / clickhouse_disk_total_bytes{${NODES}}`,
    {
      title: 'Disk space used',
      description: 'The ten fullest disks.',
      unit: 'percentunit',
    },
  ),
];

export const PROMETHEUS_DASHBOARD: Dashboard = {
  uid: 'chtail-overview-prometheus',
  title: 'ClickHouse overview (Prometheus)',
  variables: [
    queryVariable(PROMETHEUS, 'job', 'Service', 'label_values(clickhouse_running_count, job)'),
    queryVariable(PROMETHEUS, 'instance', 'Node', 'label_values(clickhouse_running_count{job=~"$job"}, instance)'),
    queryVariable(
      PROMETHEUS,
      'user',
      'User',
      `label_values(clickhouse_query_cpu_time_seconds_total{${NODES}}, clickhouse_user)`,
    ),
  ],
  annotations: [],
  rows: [QUERIES, CPU, RESOURCES, HEALTH],
};
