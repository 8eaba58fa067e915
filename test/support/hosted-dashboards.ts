// Does to a dashboard's SQL what Grafana and its two ClickHouse plugins do before they send it.

export interface View {
  /** Seconds. */
  from: number;
  to: number;
  step: number;
  /** By variable name. The others keep the value that the dashboard opens with. */
  values?: Record<string, string | string[]>;
}

const percentEncode = (text: string) =>
  encodeURIComponent(text).replace(/[!'()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`);

function withVariables(sql: string, dashboard: any, { values = {} }: View): string {
  return sql.replace(/\$\{(\w+):percentencode\}/g, (_, name) => {
    const variable = dashboard.templating.list.find((each) => each.name === name);
    const value = values[name] ?? variable.current.value;
    if (value[0] === '$__all') return percentEncode(variable.allValue);
    return percentEncode(Array.isArray(value) ? `{${value.join(',')}}` : value);
  });
}

const between = ({ from, to }: View) => `$1 >= toDateTime(${from}) AND $1 <= toDateTime(${to})`;

const MACROS: Record<string, (view: View) => [RegExp, string][]> = {
  'grafana-clickhouse-datasource': (view) => [
    [/\$__timeFilter\((\w+)\)/g, between(view)],
    [/\$__fromTime\b/g, `toDateTime(${view.from})`],
    [/\$__toTime\b/g, `toDateTime(${view.to})`],
    [/\$__interval_s\b/g, `${view.step}`],
  ],
  'vertamedia-clickhouse-datasource': (view) => [
    [/\$timeFilterByColumn\((\w+)\)/g, between(view)],
    [/\$from\b/g, `${view.from}`],
    [/\$to\b/g, `${view.to}`],
    [/\$interval\b/g, `${view.step}`],
  ],
};

/** The SQL of a panel, an annotation or a variable. Throws if it has a macro that its plugin lacks. */
export function expandedSql(dashboard: any, item: any, view: View): string {
  const { type } = item.datasource;
  const target = item.targets?.[0] ?? item.target;
  const written = target ? target[type.startsWith('grafana') ? 'rawSql' : 'query'] : item.query;
  const sql = MACROS[type]!(view).reduce(
    (text, [macro, expansion]) => text.replace(macro, expansion),
    withVariables(written, dashboard, view),
  );
  if (sql.includes('$')) throw new Error(`not expanded: ${sql.slice(sql.indexOf('$'), sql.indexOf('$') + 40)}`);
  return sql;
}
