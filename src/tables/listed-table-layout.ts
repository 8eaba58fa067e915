import type { Node, SystemTable } from '../clickhouse/node.js';
import { identifier, literal } from '../clickhouse/sql.js';
import { grantSelect, isSystemKey, shownName } from '../clickhouse/table-key.js';
import { nearest } from '../config/nearest.js';
import type { ListedTableConfig } from './listed-table-config.js';
import { MICROS, type RowLayout } from './table.js';

// How the rows of a table that the config lists are placed in time and told apart, going by the table's own columns.

/** More would make the statement longer than the server allows. */
const MAX_IDENTITY_COLUMNS = 200;
const LAST_SECOND = 2 ** 32 - 2;
const DATE_TIME = /^(?:LowCardinality\()?(?:Nullable\()?DateTime(64)?\b/;
/** Every replica of such a table has the same rows. */
const REPLICATED = /^(?:Replicated|Shared)/;

/**
 * All the stored columns, and not the listed ones, so that editing the list changes no row's identity. A column that
 * has its type's default adds nothing to the sum, so neither does one that is added to the table later.
 */
function identityOf({ columns, aliases, engines }: SystemTable): string {
  const stored = [...columns].filter(([name]) => !aliases?.has(name)).slice(0, MAX_IDENTITY_COLUMNS);
  const terms = stored.map(([name, type]) => {
    // A time is printed in one zone, because the server's may change.
    const zone = DATE_TIME.test(type) ? ", 'UTC'" : '';
    const printed = (value: string) => `toString(tuple(${zone ? `toString(${value}${zone})` : value}))`;
    const [value, empty] = [printed(identifier(name)), printed(`defaultValueOfTypeName(${literal(type)})`)];
    return `if(${value} = ${empty}, toUInt64(0), cityHash64(${literal(name)}, ${value}))`;
  });
  const sum = `arraySum([${terms.join(', ')}])`;
  // Two nodes may each log a row that is just like the other's, and neither is then a copy.
  return [...engines.values()].some((engine) => REPLICATED.test(engine)) ? sum : `${sum}, toString(serverUUID())`;
}

export function layoutOfListed({ name, time_column }: ListedTableConfig, found: SystemTable): Partial<RowLayout> {
  const { columns } = found;
  const type = columns.get(time_column) ?? '';
  const column = identifier(time_column);
  const time = type.includes('Nullable') ? `assumeNotNull(${column})` : column;
  const identity = identityOf(found);
  const isFine = DATE_TIME.exec(type)?.[1] !== undefined;
  // Only the server is known to give event_date and event_time_microseconds the same time as event_time.
  const isStandard = isSystemKey(name) && time_column === 'event_time' && !isFine && columns.has('event_date');
  if (isStandard) return { identity, micros: columns.has('event_time_microseconds') ? MICROS : '0' };

  const second = `toUnixTimestamp(${time})`;
  const microsOf = (fine: string) => `toUnixTimestamp64Micro(${fine}) % 1000000`;
  const hasCompanion = time_column === 'event_time' && columns.get('event_time_microseconds')?.startsWith('DateTime64');
  return {
    identity,
    second,
    micros: isFine ? microsOf(time) : hasCompanion ? `abs(${MICROS})` : '0',
    sortKey: second,
    between: (from, to = LAST_SECOND) =>
      `${column} >= toDateTime(${Math.max(0, from)}) AND ${column} < toDateTime(${to + 1})`,
  };
}

/** Why the table cannot be read as the config describes it, with the fix. */
export function problemOfListed(listed: ListedTableConfig, found: SystemTable, { user }: Node): string | undefined {
  const { name, columns, body, severity, where, time_column } = listed;
  const times = [...found.columns].filter(([, type]) => DATE_TIME.test(type)).map(([column]) => column);
  const orGrant = `If the column exists, it is not granted. Run: ${grantSelect(name, user)}`;
  if (!isSystemKey(name) && found.engines.get(name) === 'Distributed')
    return 'it is a Distributed table, which can leave out a shard without an error. List its local table, and set `cluster`.';
  if (!times.includes(time_column))
    return `it has no DateTime column \`${time_column}\`. ${times.length > 0 ? `Set \`time_column\` to one of: ${times.join(', ')}.` : 'Only a table with such a column can be listed.'} ${orGrant}`;

  const named = new Set([...columns, body, severity, ...Object.keys(where)].filter((column) => column !== undefined));
  const missing = [...named].filter((column) => !found.columns.has(column));
  if (missing.length === 0) return undefined;
  const described = missing.map((column) => {
    const meant = nearest(column, [...found.columns.keys()]);
    return `\`${column}\`${meant ? ` (did you mean \`${meant}\`?)` : ''}`;
  });
  return `it has no column ${described.join(' or ')}. Correct the entry for ${shownName(name)} under \`tables\`. ${orGrant}`;
}
