import { NODE, OF_NODES, OF_SERVICE, ofUser } from './filters.js';
import {
  choiceVariable,
  graph,
  logList,
  queryVariable,
  table,
  textVariable,
  traceView,
  type Dashboard,
  type Panel,
} from './grafana-model.js';
import { HISTOGRAM_COUNT, label, level, percentiles, rate, SUM } from './metric-sql.js';
import type { Plugin } from './plugins.js';
import {
  eventLogs,
  logs,
  options,
  requests,
  slowMerges,
  topShapes,
  traceLogs,
  views,
  waterfall,
} from './record-sql.js';

// The one definition of the Grafana dashboards. Counts and CPU come from metrics and never from spans: spans may be
// sampled, and those of shards, new parts and OPTIMIZE repeat work that is counted elsewhere.

const CORES = 'suffix: cores';
const ALL_USERS = 'The user variable does not apply.';
const ACTIVITY = label('clickhouse.activity');
const DATABASE = "if(Attributes['clickhouse.database'] = '', '', concat(Attributes['clickhouse.database'], '.'))";
const TABLE = `concat(${DATABASE}, ${label('clickhouse.table')})`;

const narrow = (unit: string) => ({ unit, 'custom.width': 100 });
const traceUid = (plugin: Plugin) => `chtail-trace-${plugin.name}`;

function queryGraphs(plugin: Plugin): Panel[] {
  const durations = { metric: 'clickhouse.query.duration', conditions: [ofUser('Attributes')] };
  return [
    graph(plugin, {
      title: 'Queries',
      description: 'Requests from clients, before any sampling. A distributed query counts once.',
      unit: 'reqps',
      query: rate(plugin, HISTOGRAM_COUNT, { ...durations, series: label('db.operation.name') }),
    }),
    graph(plugin, {
      title: 'Query duration',
      description: 'Estimated from the buckets of a histogram, which end at 300 s.',
      unit: 's',
      stacked: false,
      query: percentiles(plugin, [50, 99], durations),
    }),
    graph(plugin, {
      title: 'Errors',
      description: 'Failed requests, by the name of the error.',
      unit: 'reqps',
      query: rate(plugin, HISTOGRAM_COUNT, {
        ...durations,
        series: "Attributes['error.type']",
        conditions: [...durations.conditions, "Attributes['error.type'] != ''"],
      }),
    }),
  ];
}

function cpuGraphs(plugin: Plugin): Panel[] {
  return [
    graph(plugin, {
      title: 'CPU by activity',
      description: `The activities add up to the nodes' total. ${ALL_USERS}`,
      unit: CORES,
      query: rate(plugin, SUM, { metric: 'clickhouse.cpu.time', series: ACTIVITY }),
    }),
    graph(plugin, {
      title: 'CPU by user',
      description: 'Finished and running queries, with their work on shards.',
      unit: CORES,
      query: rate(plugin, SUM, {
        metric: 'clickhouse.query.cpu.time',
        series: label('clickhouse.user'),
        conditions: [ofUser('Attributes')],
      }),
    }),
    graph(plugin, {
      title: 'CPU by table',
      description: `Queries, merges, mutations and fetches, each shown when it finished. ${ALL_USERS}`,
      unit: CORES,
      query: rate(plugin, SUM, {
        metric: 'clickhouse.table.cpu.time',
        series: TABLE,
      }),
    }),
  ];
}

function memoryAndDiskGraphs(plugin: Plugin): Panel[] {
  return [
    graph(plugin, {
      title: 'Memory by activity',
      description: ALL_USERS,
      unit: 'bytes',
      query: level(plugin, { metric: 'clickhouse.memory.usage', series: ACTIVITY }),
    }),
    graph(plugin, {
      title: 'Disk by activity',
      description: `Bytes to and from block devices. ${ALL_USERS}`,
      unit: 'binBps',
      query: rate(plugin, SUM, {
        metric: 'clickhouse.disk.io',
        series: `concat(${ACTIVITY}, ' ', Attributes['disk.io.direction'])`,
      }),
    }),
  ];
}

function shapeTable(plugin: Plugin): Panel {
  return table({
    title: 'Top query shapes',
    description: `Adds up the minutes in which a shape was among a node's heaviest. ${ALL_USERS}`,
    query: topShapes(plugin),
    columns: {
      CPU: narrow('s'),
      Calls: narrow('short'),
      Errors: narrow('short'),
      Average: narrow('s'),
      Read: narrow('bytes'),
      Memory: narrow('bytes'),
      Hash: { unit: 'string', 'custom.width': 190 },
    },
  });
}

function insertPanels(plugin: Plugin): Panel[] {
  return [
    table({
      title: 'Materialized views',
      description: 'From spans, so sampling lowers every figure but Failed. CPU by table has all the CPU of a target.',
      query: views(plugin),
      columns: {
        Runs: narrow('short'),
        Failed: narrow('short'),
        CPU: narrow('s'),
        Average: narrow('s'),
        Written: narrow('short'),
      },
    }),
    graph(plugin, {
      title: 'Failed asynchronous inserts',
      description: `Their rows were dropped, and a client that did not wait was never told. Logs has each cause. ${ALL_USERS}`,
      unit: 'reqps',
      query: rate(plugin, SUM, { metric: 'clickhouse.async_insert.failures', series: TABLE }),
    }),
  ];
}

function traceList(plugin: Plugin, title: string, which: 'slowest' | 'failed'): Panel {
  const url = `/d/${traceUid(plugin)}?var-trace=\${__value.raw}&\${datasource:queryparam}`;
  return table({
    title,
    description: 'Click a trace to open its waterfall.',
    query: requests(plugin, which),
    columns: {
      Trace: { unit: 'string', 'custom.width': 290, links: [{ title: 'Open the waterfall', url }] },
      Started: { unit: 'dateTimeAsIso', 'custom.width': 170 },
      Took: { unit: 's', 'custom.width': 90 },
      User: { 'custom.width': 120 },
      Node: { 'custom.width': 160 },
      Error: { 'custom.width': 200 },
    },
  });
}

function overview(plugin: Plugin): Dashboard {
  const variable = (name: string, title: string, column: string, metric: string, conditions: string[]) =>
    queryVariable(plugin, name, title, options(plugin, column, metric, conditions));
  return {
    uid: `chtail-overview-${plugin.name}`,
    title: `ClickHouse overview${plugin.titleSuffix}`,
    variables: [
      variable('service', 'Service', 'ServiceName', 'clickhouse.cpu.time', []),
      variable('node', 'Node', NODE, 'clickhouse.cpu.time', [OF_SERVICE]),
      variable('user', 'User', "Attributes['clickhouse.user']", 'clickhouse.query.cpu.time', OF_NODES),
      choiceVariable('level', 'Log level', { debug: '1', info: '9', warning: '13', error: '17' }, 'warning'),
      choiceVariable('slow_merge', 'Slow merge', { '1s': '1', '10s': '10', '1m': '60', '10m': '600' }, '10s'),
    ],
    annotations: [{ name: 'Slow merges', query: slowMerges(plugin) }],
    rows: [
      queryGraphs(plugin),
      cpuGraphs(plugin),
      memoryAndDiskGraphs(plugin),
      [shapeTable(plugin)],
      [traceList(plugin, 'Slowest queries', 'slowest')],
      [
        logList({
          title: 'Steps of slow queries',
          description: 'The time, rows and waits of each step, for the queries that took slow_threshold or longer.',
          query: eventLogs(plugin, 'clickhouse.query_plan'),
        }),
      ],
      [traceList(plugin, 'Latest failed queries', 'failed')],
      insertPanels(plugin),
      [
        logList({
          title: 'Logs',
          description:
            "Queries, views, parts and the server's own log. Choosing a user leaves only that user's queries.",
          query: logs(plugin),
        }),
      ],
    ],
  };
}

function trace(plugin: Plugin): Dashboard {
  const description = 'The time range does not apply.';
  return {
    uid: traceUid(plugin),
    title: `ClickHouse trace${plugin.titleSuffix}`,
    variables: [textVariable('trace', 'Trace id or query id')],
    annotations: [],
    rows: [
      [traceView({ title: 'Waterfall', description, query: waterfall(plugin) })],
      [logList({ title: 'Logs of this trace', description, query: traceLogs() })],
    ],
  };
}

export const GRAFANA_DASHBOARDS = { overview, trace };
