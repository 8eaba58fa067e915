const NODES = '$env,$service,$host';
/** By an attribute, because the direct intake is not known to set `source`. */
const LOGS = '@clickhouse.source:* $env $service $host';
const GRID_WIDTH = 12;

function graph(title: string, display: 'area' | 'bars' | 'line', query: string): object {
  const request = {
    response_format: 'timeseries',
    display_type: display,
    queries: [{ data_source: 'metrics', name: 'query1', query }],
    formulas: [{ formula: 'query1' }],
  };
  return { type: 'timeseries', title, show_legend: true, requests: [request] };
}

function topShapes(): object {
  const measures = { cpu_us: 'CPU (µs)', calls: 'Calls', errors: 'Errors', read_bytes: 'Bytes read' };
  const sort = { aggregation: 'sum', metric: '@clickhouse.cpu_us', order: 'desc' };
  const request = {
    response_format: 'scalar',
    queries: Object.keys(measures).map((name) => ({
      data_source: 'logs',
      name,
      indexes: ['*'],
      search: { query: `${LOGS} @evt.name:db.server.top_query` },
      compute: { aggregation: 'sum', metric: `@clickhouse.${name}` },
      group_by: ['@db.query.summary', '@clickhouse.query_hash'].map((facet) => ({ facet, limit: 10, sort })),
    })),
    formulas: Object.entries(measures).map(([formula, alias]) => ({ formula, alias })),
    sort: { count: 50, order_by: [{ type: 'formula', index: 0, order: 'desc' }] },
  };
  return { type: 'query_table', title: 'Top query shapes', requests: [request] };
}

function logList(title: string, search: string, attributes: string[]): object {
  const request = {
    response_format: 'event_list',
    query: { data_source: 'logs_stream', query_string: `${LOGS} ${search}`, indexes: [] },
    columns: ['status_line', 'timestamp', 'host', ...attributes, 'content'].map((field) => ({ field, width: 'auto' })),
  };
  return { type: 'list_stream', title, requests: [request] };
}

const rateOf = (metric: string, scope: string, by: string) => `${metric}{${scope}} by {${by}}.as_rate()`;

const ROWS: object[][] = [
  [
    graph('Queries a second', 'area', rateOf('count:clickhouse.query.duration', `${NODES},$user`, 'db.operation.name')),
    graph('Average duration (s)', 'line', `avg:clickhouse.query.duration{${NODES},$user}`),
    graph('p99 duration (s)', 'line', `p99:clickhouse.query.duration{${NODES},$user}`),
    graph(
      'Errors a second',
      'bars',
      rateOf('count:clickhouse.query.duration', `${NODES},$user,error.type:*`, 'error.type'),
    ),
  ],
  [
    graph('CPU by activity (cores)', 'area', rateOf('sum:clickhouse.cpu.time', NODES, 'clickhouse.activity')),
    graph('CPU by user (cores)', 'area', rateOf('sum:clickhouse.query.cpu.time', `${NODES},$user`, 'clickhouse.user')),
    graph(
      'CPU by table (cores)',
      'area',
      rateOf('sum:clickhouse.table.cpu.time', NODES, 'clickhouse.database,clickhouse.table'),
    ),
  ],
  [
    graph('Memory by activity (bytes)', 'area', `sum:clickhouse.memory.usage{${NODES}} by {clickhouse.activity}`),
    graph(
      'Disk by activity (bytes a second)',
      'area',
      rateOf('sum:clickhouse.disk.io', NODES, 'clickhouse.activity,disk.io.direction'),
    ),
  ],
  [topShapes()],
  [
    logList(
      'Slow and failed queries',
      '@evt.name:clickhouse.query status:(warn OR error) @clickhouse.user:$user.value',
      ['@clickhouse.user', '@clickhouse.duration_ms', '@error.kind'],
    ),
  ],
  [
    logList('Steps of slow queries', '@evt.name:clickhouse.query_plan @clickhouse.user:$user.value', [
      '@clickhouse.duration_ms',
      '@clickhouse.plan.costliest_step',
    ]),
  ],
  [
    logList('Failed materialized views', '@evt.name:clickhouse.view', ['@clickhouse.view', '@error.kind']),
    logList('Failed asynchronous inserts', '@evt.name:clickhouse.async_insert', ['@clickhouse.table', '@error.kind']),
    graph(
      'Failed asynchronous inserts a second',
      'bars',
      rateOf('sum:clickhouse.async_insert.failures', NODES, 'clickhouse.database,clickhouse.table'),
    ),
  ],
  [
    logList('Merges over 10 s', '@clickhouse.activity:merge @clickhouse.duration_ms:>10000', [
      '@clickhouse.duration_ms',
      '@clickhouse.size_bytes',
    ]),
    logList('Server log', '@evt.name:clickhouse.server_log', ['@logger.name']),
  ],
];

export function datadogJson(): object {
  const variables = { env: 'env', service: 'service', host: 'host', user: 'clickhouse.user' };
  const height = 3;
  return {
    title: 'ClickHouse (chtail)',
    description: 'Queries, resource use by activity, and logs, as chtail sends them with `type: datadog`.',
    layout_type: 'ordered',
    reflow_type: 'fixed',
    template_variables: Object.entries(variables).map(([name, prefix]) => ({ name, prefix, default: '*' })),
    widgets: ROWS.flatMap((row, y) => {
      const width = GRID_WIDTH / row.length;
      return row.map((definition, x) => ({ definition, layout: { x: x * width, y: y * height, width, height } }));
    }),
  };
}
