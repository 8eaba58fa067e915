/** A string literal. Values go in the statement's text because the Cloud Query API takes no parameters. */
export function literal(text: string): string {
  return `'${text.replace(/[\\']/g, '\\$&')}'`;
}

export function identifier(name: string): string {
  return `\`${name.replace(/[\\`]/g, '\\$&')}\``;
}

/** The name of a user or a cluster, quoted only where it has to be. */
export const plainName = (name: string): string => (/^[a-z_]\w*$/i.test(name) ? name : identifier(name));

export function list(values: readonly (string | number)[]): string {
  return `(${values.map((value) => (typeof value === 'string' ? literal(value) : value)).join(', ')})`;
}

export const CUT_MARK = '…[cut]';

/** Text cut on the server to at most `maxBytes` plus the mark, without the half character that the cut may leave. */
export function cut(column: string, maxBytes: number): string {
  const head = `toValidUTF8(substring(${column}, 1, ${maxBytes}))`;
  return `if(length(${column}) > ${maxBytes}, concat(replaceRegexpOne(${head}, '\uFFFD$', ''), '${CUT_MARK}'), ${head})`;
}

/**
 * Bounds a log table by its sort key to the seconds `from` through `to`. The dates have a day of slack because
 * event_date is in the zone that the server had when it wrote the row.
 */
export function between(from: number, to?: number): string {
  const day = (second: number, slack: number) =>
    `'${new Date(Math.max(0, second + slack) * 1000).toISOString().slice(0, 10)}'`;
  const lower = `event_date >= ${day(from, -86_400)} AND event_time >= toDateTime(${Math.max(0, from)})`;
  return to === undefined ? lower : `${lower} AND event_date <= ${day(to, 86_400)} AND event_time <= toDateTime(${to})`;
}
