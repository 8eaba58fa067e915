// Grafana's dashboard JSON, in the few shapes that the definition uses.

const GRID_WIDTH = 24;

export type Format = 'series' | 'table' | 'logs' | 'trace' | 'annotation';

export interface DataSource {
  type: string;
  /** What a variable holds when All is chosen. */
  allValue: string;
  /** The field option that names a line after the `series` column alone. */
  seriesName: object;
  target(query: string, format: Format): object;
}

interface Heading {
  title: string;
  description: string;
  query: string;
  /** A template for the name of each line, where the data source takes one. */
  legend?: string;
}

export interface Panel extends Heading {
  type: string;
  format: Format;
  height: number;
  settings: object;
}

export interface Dashboard {
  uid: string;
  title: string;
  variables: object[];
  annotations: { name: string; query: string }[];
  /** The panels of a row share its width. */
  rows: Panel[][];
}

const dataSource = ({ type }: DataSource) => ({ type, uid: '${datasource}' });

export function graph(
  source: DataSource,
  { unit, stacked = true, ...heading }: Heading & { unit: string; stacked?: boolean },
): Panel {
  const custom = { fillOpacity: stacked ? 40 : 0, stacking: { mode: stacked ? 'normal' : 'none' } };
  const settings = {
    // Twice the default metrics interval, so that every step holds a point of each gauge.
    interval: '1m',
    fieldConfig: { defaults: { unit, min: 0, custom, ...source.seriesName }, overrides: [] },
    options: { tooltip: { mode: 'multi', sort: 'desc' } },
  };
  return { ...heading, type: 'timeseries', format: 'series', height: 8, settings };
}

/** `columns` holds Grafana's field options by column name. */
export function table({ columns, ...heading }: Heading & { columns: Record<string, object> }): Panel {
  const overrides = Object.entries(columns).map(([name, options]) => ({
    matcher: { id: 'byName', options: name },
    properties: Object.entries(options).map(([id, value]) => ({ id, value })),
  }));
  const settings = { fieldConfig: { defaults: { custom: { inspect: true } }, overrides } };
  return { ...heading, type: 'table', format: 'table', height: 9, settings };
}

export function logList(heading: Heading): Panel {
  const options = { showTime: true, enableLogDetails: true, sortOrder: 'Descending' };
  return { ...heading, type: 'logs', format: 'logs', height: 12, settings: { options } };
}

export const traceView = (heading: Heading): Panel => ({
  ...heading,
  type: 'traces',
  format: 'trace',
  height: 16,
  settings: {},
});

export function queryVariable(source: DataSource, name: string, label: string, query: string): object {
  const ON_TIME_RANGE_CHANGE = 2;
  return {
    type: 'query',
    name,
    label,
    datasource: dataSource(source),
    query,
    refresh: ON_TIME_RANGE_CHANGE,
    multi: true,
    includeAll: true,
    allValue: source.allValue,
    current: { text: ['All'], value: ['$__all'] },
  };
}

export function choiceVariable(name: string, label: string, choices: Record<string, string>, initial: string): object {
  const options = Object.entries(choices).map(([text, value]) => ({ text, value, selected: text === initial }));
  const query = options.map(({ text, value }) => `${text} : ${value}`).join(',');
  return { type: 'custom', name, label, query, options, current: { text: initial, value: choices[initial] } };
}

export function textVariable(name: string, label: string): object {
  return { type: 'textbox', name, label, query: '', current: { text: '', value: '' } };
}

export function grafanaJson(source: DataSource, { uid, title, variables, annotations, rows }: Dashboard): object {
  const datasource = dataSource(source);
  const panels: object[] = [];
  let y = 0;
  for (const row of rows) {
    const w = GRID_WIDTH / row.length;
    row.forEach(({ query, legend, format, height, settings, ...shown }, i) => {
      const targets = [{ refId: 'A', datasource, ...source.target(query, format), legendFormat: legend }];
      const gridPos = { x: i * w, y, w, h: height };
      panels.push({ id: panels.length + 1, ...shown, gridPos, datasource, ...settings, targets });
    });
    y += Math.max(...row.map(({ height }) => height));
  }
  return {
    uid,
    title,
    tags: ['chtail', 'clickhouse'],
    schemaVersion: 39,
    graphTooltip: 1,
    time: { from: 'now-1h', to: 'now' },
    templating: {
      list: [{ type: 'datasource', name: 'datasource', label: 'Data source', query: source.type }, ...variables],
    },
    annotations: {
      list: annotations.map(({ name, query }) => ({
        name,
        datasource,
        enable: true,
        iconColor: 'orange',
        target: { refId: 'Anno', ...source.target(query, 'annotation') },
      })),
    },
    panels,
  };
}
