/** An expression and how to read its value. Values may arrive as JSON numbers or as text, by version and by route. */
export interface Column<Value> {
  sql: string;
  decode(raw: unknown): Value;
}

export type Columns<Row> = { [Name in keyof Row]: Column<Row[Name]> };
export type RowOf<C> = { [Name in keyof C]: C[Name] extends Column<infer Value> ? Value : never };

/** An exact integer: a decimal string where a double would round it, and undefined where none was recorded. */
export type Count = number | string | undefined;

const decodeText = (raw: unknown) => raw as string;
const decodeFlag = (raw: unknown) => Number(raw) !== 0;

function decodeCount(raw: unknown): Count {
  if (typeof raw === 'number') return raw;
  if (raw === '' || raw === null) return undefined;
  const value = Number(raw);
  return Number.isSafeInteger(value) ? value : (raw as string);
}

const decodeRecorded = (raw: unknown) => decodeCount(raw) || undefined;

export const text = (sql: string): Column<string> => ({ sql, decode: decodeText });
export const number = (sql: string): Column<number> => ({ sql, decode: Number });
export const flag = (sql: string): Column<boolean> => ({ sql: `toUInt8(${sql})`, decode: decodeFlag });
export const count = (sql: string | false): Column<Count> => ({
  sql: sql || "''",
  decode: decodeCount,
});

/** A count for which the server writes 0 when it has measured nothing. */
export const recorded = (sql: string | false): Column<Count> => ({ ...count(sql), decode: decodeRecorded });

export const json = <Value>(sql: string): Column<Value> => ({
  sql: `toJSONString(${sql})`,
  decode: (raw) => JSON.parse(raw as string) as Value,
});

/**
 * Compiled to one object literal with a call site for each column. A loop over the columns took ten times as long,
 * because V8 can specialise neither its stores nor its calls. Only column names, which are chtail's, go into the code.
 */
export function rowDecoder<Row>(columns: Columns<Row>): (raw: unknown[]) => Row {
  const fields = Object.keys(columns).map((name, i) => `${JSON.stringify(name)}: decoders[${i}](raw[${i}])`);
  const decoders = Object.values<Column<unknown>>(columns).map((column) => column.decode);
  return new Function('decoders', `return (raw) => ({ ${fields.join(', ')} })`)(decoders) as (raw: unknown[]) => Row;
}
