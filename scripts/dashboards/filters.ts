// Conditions on the dashboard's variables.
//
// A variable holds a name from ClickHouse or text from a URL. Grafana's quoting formats leave a backslash as it is, and
// both plugins expand macros inside the substituted text. Percent-encoded text has no quote, backslash or dollar sign.

export const ALL = '*';
export const NODE = "ResourceAttributes['service.instance.id']";

export const textOf = (variable: string): string => `decodeURLComponent('\${${variable}:percentencode}')`;

/** Grafana joins a choice as `{a,b}`. The options' values are themselves encoded, so they hold none of these signs. */
export const chosen = (variable: string, column: string): string =>
  `hasAny(extractAll(${textOf(variable)}, '[^{},]+'), ['${ALL}', encodeURLComponent(${column})])`;

export const ofUser = (attributes: string): string => chosen('user', `${attributes}['clickhouse.user']`);

export const OF_SERVICE = chosen('service', 'ServiceName');

/** The tables may also hold the applications' own telemetry. */
export const OF_NODES = ["mapContains(ResourceAttributes, 'clickhouse.source')", OF_SERVICE, chosen('node', NODE)];

export const where = (...conditions: string[]): string => `WHERE ${conditions.join('\n  AND ')}`;
