import { ALL } from './filters.js';
import type { DataSource, Format } from './grafana-model.js';

/** All that differs between Grafana's two ClickHouse data sources. */
export interface Plugin extends DataSource {
  name: string;
  titleSuffix: string;
  /** Macros: the ends of the time range as DateTime, and the step in seconds. */
  from: string;
  to: string;
  step: string;
  inRange(column: string): string;
  /** A time as the plugin reads it in a series or an annotation. */
  time(seconds: string): string;
  annotationEnd: string;
  /** A span's attributes as the plugin hands them to the trace panel. */
  tags(map: string): string;
}

const OFFICIAL_FORMATS: Record<Format, { format: number; queryType: string }> = {
  series: { format: 0, queryType: 'timeseries' },
  table: { format: 1, queryType: 'table' },
  annotation: { format: 1, queryType: 'table' },
  logs: { format: 2, queryType: 'logs' },
  trace: { format: 3, queryType: 'traces' },
};

const official: Plugin = {
  name: 'official',
  type: 'grafana-clickhouse-datasource',
  allValue: ALL,
  titleSuffix: '',
  from: '$__fromTime',
  to: '$__toTime',
  step: '$__interval_s',
  inRange: (column) => `$__timeFilter(${column})`,
  time: (seconds) => `toDateTime64(${seconds}, 3)`,
  annotationEnd: 'timeEnd',
  tags: (map) => `arrayMap((k, v) -> map('key', toString(k), 'value', v), mapKeys(${map}), mapValues(${map}))`,
  seriesName: { displayName: '${__field.labels.series}' },
  // Without a version the editor takes the query for one of version 3, and migrates it.
  target: (rawSql, format) => ({ editorType: 'sql', pluginVersion: '4.0.0', ...OFFICIAL_FORMATS[format], rawSql }),
};

const ALTINITY_FORMATS: Record<Format, string> = {
  series: 'time_series',
  table: 'table',
  // It knows an annotation by its refId, but only if no other format claims the query first.
  annotation: 'time_series',
  logs: 'logs',
  trace: 'traces',
};

const altinity: Plugin = {
  name: 'altinity',
  type: 'vertamedia-clickhouse-datasource',
  allValue: ALL,
  titleSuffix: ' (Altinity)',
  from: 'toDateTime($from)',
  to: 'toDateTime($to)',
  step: '$interval',
  inRange: (column) => `$timeFilterByColumn(${column})`,
  time: (seconds) => `toUInt64((${seconds}) * 1000)`,
  annotationEnd: 'time_end',
  tags: (map) => map,
  seriesName: {},
  target: (query, format) => ({
    editorMode: 'sql',
    format: ALTINITY_FORMATS[format],
    dateTimeType: 'DATETIME',
    // It would replace the first and last points with guesses.
    extrapolate: false,
    intervalFactor: 1,
    round: '0s',
    query,
  }),
};

export const PLUGINS = [official, altinity];
