import { identifier } from '../../clickhouse/sql.js';

/** One of the tables that the Collector's ClickHouse exporter fills, as chtail creates it. */
export interface Table {
  name: string;
  /** The column of a row's time. */
  time: string;
  /** With the time, these columns tell a row from every other. */
  identity: string[];
  /** Columns and indexes. */
  elements: string[];
  orderBy: string;
}

const LABEL = 'LowCardinality(String)';
const ATTRIBUTES = `Map(${LABEL}, String)`;
const TIME = 'DateTime64(9)';

/** Expiry is a DateTime, which wraps round in 2106: a longer TTL would delete rows as they arrive. */
const LONGEST_TTL_MS = 50 * 365 * 86_400_000;

function columns(types: Record<string, string>): string[] {
  return Object.entries(types).map(
    ([name, type]) => `${identifier(name)} ${type} CODEC(${type.startsWith('DateTime') ? 'Delta, ' : ''}ZSTD(1))`,
  );
}

function attributeIndexes(...maps: string[]): string[] {
  return maps.flatMap((map) => [
    `INDEX ${map}_keys mapKeys(${map}) TYPE bloom_filter(0.01) GRANULARITY 1`,
    `INDEX ${map}_values mapValues(${map}) TYPE bloom_filter(0.01) GRANULARITY 1`,
  ]);
}

const TRACE_ID_INDEX = 'INDEX TraceId_values TraceId TYPE bloom_filter(0.001) GRANULARITY 1';

export const TRACES: Table = {
  name: 'otel_traces',
  time: 'Timestamp',
  identity: ['TraceId', 'SpanId'],
  elements: [
    ...columns({
      Timestamp: TIME,
      TraceId: 'String',
      SpanId: 'String',
      ParentSpanId: 'String',
      TraceState: 'String',
      SpanName: LABEL,
      SpanKind: LABEL,
      ServiceName: LABEL,
      ResourceAttributes: ATTRIBUTES,
      ScopeName: 'String',
      ScopeVersion: 'String',
      SpanAttributes: ATTRIBUTES,
      Duration: 'UInt64',
      StatusCode: LABEL,
      StatusMessage: 'String',
      'Events.Timestamp': `Array(${TIME})`,
      'Events.Name': `Array(${LABEL})`,
      'Events.Attributes': `Array(${ATTRIBUTES})`,
      'Links.TraceId': 'Array(String)',
      'Links.SpanId': 'Array(String)',
      'Links.TraceState': 'Array(String)',
      'Links.Attributes': `Array(${ATTRIBUTES})`,
    }),
    TRACE_ID_INDEX,
    ...attributeIndexes('ResourceAttributes', 'SpanAttributes'),
    'INDEX Duration_range Duration TYPE minmax GRANULARITY 1',
  ],
  orderBy: 'ServiceName, SpanName, toDateTime(Timestamp)',
};

/** When each trace's spans start. Only its materialized view writes to it. */
export const TRACE_TIMES: Table = {
  name: 'otel_traces_trace_id_ts',
  time: 'Start',
  identity: ['TraceId'],
  elements: [...columns({ TraceId: 'String', Start: 'DateTime', End: 'DateTime' }), TRACE_ID_INDEX],
  orderBy: 'TraceId, Start',
};

export const LOGS: Table = {
  name: 'otel_logs',
  time: 'Timestamp',
  identity: ['LogAttributes'],
  elements: [
    ...columns({
      Timestamp: TIME,
      // The exporter no longer has this column, but Grafana's data source filtered on it until 4.20.
      TimestampTime: 'DateTime DEFAULT toDateTime(Timestamp)',
      TraceId: 'String',
      SpanId: 'String',
      TraceFlags: 'UInt8',
      SeverityText: LABEL,
      SeverityNumber: 'UInt8',
      ServiceName: LABEL,
      Body: 'String',
      ResourceSchemaUrl: LABEL,
      ResourceAttributes: ATTRIBUTES,
      ScopeSchemaUrl: LABEL,
      ScopeName: 'String',
      ScopeVersion: LABEL,
      ScopeAttributes: ATTRIBUTES,
      LogAttributes: ATTRIBUTES,
      EventName: 'String',
    }),
    TRACE_ID_INDEX,
    ...attributeIndexes('ResourceAttributes', 'ScopeAttributes', 'LogAttributes'),
    'INDEX TimestampTime_range TimestampTime TYPE minmax GRANULARITY 1',
    'INDEX Body_words lower(Body) TYPE tokenbf_v1(32768, 3, 0) GRANULARITY 8',
  ],
  orderBy: 'toStartOfFiveMinutes(Timestamp), ServiceName, Timestamp',
};

function metricTable(name: string, value: string, valueColumns: Record<string, string>): Table {
  return {
    name,
    time: 'TimeUnix',
    // The value is part of it because the exporter's newest tables keep whole seconds only.
    identity: ['MetricName', 'ResourceAttributes', 'Attributes', value],
    elements: [
      ...columns({
        ResourceAttributes: ATTRIBUTES,
        ResourceSchemaUrl: 'String',
        ScopeName: 'String',
        ScopeVersion: 'String',
        ScopeAttributes: ATTRIBUTES,
        ScopeDroppedAttrCount: 'UInt32',
        ScopeSchemaUrl: 'String',
        ServiceName: LABEL,
        MetricName: LABEL,
        MetricDescription: 'String',
        MetricUnit: 'String',
        Attributes: ATTRIBUTES,
        StartTimeUnix: TIME,
        TimeUnix: TIME,
        ...valueColumns,
        Flags: 'UInt32',
        'Exemplars.FilteredAttributes': `Array(${ATTRIBUTES})`,
        'Exemplars.TimeUnix': `Array(${TIME})`,
        'Exemplars.Value': 'Array(Float64)',
        'Exemplars.SpanId': 'Array(String)',
        'Exemplars.TraceId': 'Array(String)',
      }),
      ...attributeIndexes('ResourceAttributes', 'ScopeAttributes', 'Attributes'),
      'INDEX TimeUnix_range TimeUnix TYPE minmax GRANULARITY 1',
    ],
    orderBy: 'ServiceName, MetricName, toStartOfHour(TimeUnix), cityHash64(Attributes), TimeUnix',
  };
}

export const METRICS = {
  gauge: metricTable('otel_metrics_gauge', 'Value', { Value: 'Float64' }),
  sum: metricTable('otel_metrics_sum', 'Value', {
    Value: 'Float64',
    AggregationTemporality: 'Int32',
    IsMonotonic: 'Bool',
  }),
  histogram: metricTable('otel_metrics_histogram', 'Sum', {
    Count: 'UInt64',
    Sum: 'Float64',
    BucketCounts: 'Array(UInt64)',
    ExplicitBounds: 'Array(Float64)',
    Min: 'Float64',
    Max: 'Float64',
    AggregationTemporality: 'Int32',
  }),
};

export function qualified(database: string, name: string): string {
  return `${identifier(database)}.${identifier(name)}`;
}

export function createTableSql(database: string, table: Table, ttlMs: number): string {
  const expires = ttlMs > 0 && ttlMs <= LONGEST_TTL_MS;
  return [
    `CREATE TABLE IF NOT EXISTS ${qualified(database, table.name)} (\n  ${table.elements.join(',\n  ')}\n)`,
    `ENGINE = MergeTree PARTITION BY toDate(${table.time}) ORDER BY (${table.orderBy})`,
    ...(expires ? [`TTL toDateTime(${table.time}) + toIntervalSecond(${Math.ceil(ttlMs / 1000)})`] : []),
    'SETTINGS ttl_only_drop_parts = 1, non_replicated_deduplication_window = 1000',
  ].join('\n');
}
