import { NODE, OF_NODES, where } from './filters.js';
import type { Plugin } from './plugins.js';

// Time series from the metric tables, as rows of (time, series, value). Altinity's plugin takes a line's name from the
// outermost GROUP BY, and parses the SQL itself, so these queries keep to nested subqueries.

/** How far before the range a point's predecessor is looked for. */
const LOOKBACK_SECONDS = 600;
const MAX_LINES = 10;

export interface Selection {
  metric: string;
  /** SQL for the name of the line that a point belongs to. */
  series: string;
  conditions?: string[];
}

/** How to read a point's value, and how much it has grown since `previous`. */
interface Measure {
  table: string;
  columns: string;
  growth: string;
}

const SCALAR_GROWTH = 'if(current >= previous, current - previous, current)';
export const SUM: Measure = { table: 'otel_metrics_sum', columns: 'Value AS current', growth: SCALAR_GROWTH };
export const HISTOGRAM_COUNT: Measure = {
  table: 'otel_metrics_histogram',
  columns: 'toFloat64(Count) AS current',
  growth: SCALAR_GROWTH,
};
const HISTOGRAM_BUCKETS: Measure = {
  table: 'otel_metrics_histogram',
  columns: 'arrayMap(n -> toFloat64(n), BucketCounts) AS current, ExplicitBounds AS bounds',
  growth: `if(length(previous) = length(current) AND arraySum(current) >= arraySum(previous),
    arrayMap((a, b) -> a - b, current, arrayResize(previous, length(current))), current)`,
};

const from = (subquery: string) => `FROM (\n${subquery.replace(/^/gm, '  ')}\n)`;

export const label = (attribute: string): string =>
  `if(Attributes['${attribute}'] = '', if(mapContains(Attributes, 'otel.metric.overflow'), '(others)', '(none)'), Attributes['${attribute}'])`;

/**
 * Each point with its predecessor. A reset gives a series a new start time, and so does every delta, so one rule serves
 * both temporalities and a point that was stored twice adds nothing.
 */
function pairedPoints(plugin: Plugin, measure: Measure, { metric, series, conditions = [] }: Selection): string {
  const earliest = `${plugin.from} - ${plugin.step} - ${LOOKBACK_SECONDS}`;
  return `SELECT ${series} AS name, ${measure.columns},
  lagInFrame(current) OVER points AS previous,
  toFloat64(TimeUnix) AS ended,
  least(ended - 0.001, greatest(lagInFrame(ended) OVER points, toFloat64(StartTimeUnix))) AS began,
  row_number() OVER points > 1 OR AggregationTemporality = 1 OR StartTimeUnix >= ${earliest} AS known
FROM ${measure.table}
${where(`MetricName = '${metric}'`, `TimeUnix >= ${earliest}`, `TimeUnix <= ${plugin.to}`, ...OF_NODES, ...conditions)}
WINDOW points AS (
  PARTITION BY ServiceName, ${NODE}, cityHash64(Attributes), StartTimeUnix
  ORDER BY TimeUnix ROWS BETWEEN 1 PRECEDING AND CURRENT ROW)`;
}

/** A point's growth is shared among the steps that it covers, so a backfill or an outage makes no spike. */
function growthByStep(plugin: Plugin, measure: Measure, selection: Selection): string {
  const { step } = plugin;
  const first = `intDiv(toUInt32(greatest(began, toFloat64(${plugin.from}))), ${step}) * ${step}`;
  return `SELECT *, ${measure.growth} AS growth,
  toFloat64(arrayJoin(range(${first}, toUInt32(ceil(ended)), ${step}))) AS step,
  (least(ended, step + ${step}) - greatest(began, step)) / (ended - began) AS share
${from(pairedPoints(plugin, measure, selection))}
WHERE known`;
}

/** The split by activity is reported one reading behind the other metrics. */
const SPLIT_METRICS = ['clickhouse.cpu.time', 'clickhouse.disk.io'];

/** How far a metric has been reported, by one that is always sent. Its own last point may be older, since a delta of 0 is not. */
function reportedTo(plugin: Plugin, { metric }: Selection): string {
  const [table, always] = SPLIT_METRICS.includes(metric)
    ? ['otel_metrics_sum', 'clickhouse.cpu.time']
    : ['otel_metrics_gauge', 'clickhouse.running.count'];
  const inRange = [`TimeUnix >= ${plugin.from}`, `TimeUnix <= ${plugin.to}`];
  return `(SELECT toFloat64(max(TimeUnix)) FROM ${table}\n${where(`MetricName = '${always}'`, ...inRange, ...OF_NODES)})`;
}

/** Growth per second. The last step is divided by as much of it as has been reported. */
export function rate(plugin: Plugin, measure: Measure, selection: Selection): string {
  const rates = `SELECT step, name,
  sum(growth * share) / least(${plugin.step}, greatest(max(max(ended)) OVER (), ${reportedTo(plugin, selection)}) - step) AS rate,
  sum(sum(growth * share)) OVER (PARTITION BY name) AS total
${from(growthByStep(plugin, measure, selection))}
GROUP BY step, name`;
  const ranked = `SELECT step, name, rate, dense_rank() OVER (ORDER BY total DESC, name) AS place\n${from(rates)}`;
  return `SELECT ${plugin.time('step')} AS time, if(place <= ${MAX_LINES}, name, '(others)') AS series, sum(rate) AS value
${from(ranked)}
GROUP BY time, series
ORDER BY time, series`;
}

/** Interpolated within a bucket. One that falls in the last bucket, which has no upper bound, shows as its lower. */
export function percentiles(plugin: Plugin, percents: number[], selection: Omit<Selection, 'series'>): string {
  const histograms = `SELECT step, any(bounds) AS uppers, sumForEach(arrayMap(n -> n * share, growth)) AS counts
${from(growthByStep(plugin, HISTOGRAM_BUCKETS, { ...selection, series: "''" }))}
GROUP BY step
HAVING arraySum(counts) > 0`;
  const interpolated = `SELECT step, arrayJoin([${percents.join(', ')}]) AS percent,
  arrayCumSum(counts) AS running,
  running[-1] * percent / 100 AS wanted,
  arrayFirstIndex(n -> n >= wanted, running) AS bucket,
  arrayPushFront(uppers, 0)[bucket] AS low,
  arrayPushBack(uppers, uppers[-1])[bucket] AS high,
  high - (high - low) * (running[bucket] - wanted) / counts[bucket] AS estimate
${from(histograms)}`;
  return `SELECT ${plugin.time('step')} AS time, concat('p', toString(percent)) AS series, max(estimate) AS value
${from(interpolated)}
GROUP BY time, series
ORDER BY time, series`;
}

/** Each node's average in a step, added up. */
export function level(plugin: Plugin, { metric, series }: Selection): string {
  const averages = `SELECT intDiv(toUInt32(TimeUnix), ${plugin.step}) * ${plugin.step} AS step, ${series} AS series, avg(Value) AS average
FROM otel_metrics_gauge
${where(`MetricName = '${metric}'`, plugin.inRange('TimeUnix'), ...OF_NODES)}
GROUP BY step, series, ServiceName, ${NODE}`;
  return `SELECT ${plugin.time('step')} AS time, series, sum(average) AS value
${from(averages)}
GROUP BY time, series
ORDER BY time, series`;
}
