import { identifier, plainName } from './sql.js';

// A table's key is the name that its positions are stored under. For a system table it is the bare name, such as
// `query_log`. For any other it is `database.table`, with backticks around a part that is not a plain word.

export interface TableName {
  database: string;
  table: string;
}

const PART = String.raw`\x60(?:[^\x60\\]|\\[^]|\x60\x60)+\x60|"(?:[^"\\]|\\[^]|"")+"|[^.\x60"]+`;
const QUALIFIED = new RegExp(String.raw`^(?:(${PART})\.)?(${PART})$`);
const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t', b: '\b', f: '\f', 0: '\0' };

export function unquoted(name: string): string {
  const quote = name[0];
  if ((quote !== '`' && quote !== '"') || !name.endsWith(quote)) return name;
  const escape = new RegExp(String.raw`\\([^])|${quote}${quote}`, 'g');
  return name.slice(1, -1).replace(escape, (_, letter?: string) => (letter ? (ESCAPES[letter] ?? letter) : quote));
}

/** Reads a key, or a name as a person writes it. Without a database, it is a system table's. */
export function parseTableName(written: string): TableName | undefined {
  const [, database = 'system', table] = QUALIFIED.exec(written) ?? [];
  return table === undefined ? undefined : { database: unquoted(database), table: unquoted(table) };
}

export const partsOf = (key: string): TableName => parseTableName(key)!;

export const isSystemKey = (key: string): boolean => /^\w+$/.test(key);

/** The table of which this may be a renamed copy. A user's table such as events_2024 is no copy of another. */
export const familyOf = (key: string): string => (isSystemKey(key) ? key.replace(/_\d+$/, '') : key);

export const tableKey = ({ database, table }: TableName): string =>
  database === 'system' && isSystemKey(table) ? table : `${plainName(database)}.${plainName(table)}`;

/** The name in a message. */
export const shownName = (key: string): string => (isSystemKey(key) ? `system.${key}` : key);

/** The name in a statement. A user's own is always quoted, because it may be a keyword. */
export function tableSql(key: string): string {
  if (isSystemKey(key)) return `system.${plainName(key)}`;
  const { database, table } = partsOf(key);
  return `${identifier(database)}.${identifier(table)}`;
}

export const grantSelect = (key: string, user: string): string =>
  `GRANT SELECT ON ${tableSql(key)} TO ${plainName(user)}`;
