import type { Attributes, AttributeValue } from '../../signals/records.js';
import type { Cell, Row } from './rows.js';

/** The type of each column that an INSERT may name. */
export type ColumnTypes = ReadonlyMap<string, string>;

type Encoder = (cell: Cell) => string;

/** JSON would escape half of a surrogate pair, and ClickHouse refuses the whole insert for that. */
export function wellFormed(text: string): string {
  return text.replace(/\p{Surrogate}/gu, '\uFFFD');
}

function json(cell: Cell): string {
  if (typeof cell === 'string') return JSON.stringify(wellFormed(cell));
  if (Array.isArray(cell)) return `[${cell.map(json).join(',')}]`;
  if (typeof cell === 'object') return jsonObject(cell, json);
  return typeof cell === 'number' && !Number.isFinite(cell) ? `"${cell}"` : String(cell);
}

function sortedKeys(attributes: Attributes): string[] {
  return Object.keys(attributes)
    .filter((key) => attributes[key] !== undefined)
    .sort();
}

/** Sorted like the exporter's, since a map's order is part of its value and so of a metric's series. */
function jsonObject(attributes: Attributes, encodeValue: (value: AttributeValue) => string): string {
  const pairs = sortedKeys(attributes).map((key) => `${json(key)}:${encodeValue(attributes[key]!)}`);
  return `{${pairs.join(',')}}`;
}

function stringMap(cell: Cell): string {
  return jsonObject(cell as Attributes, (value) => json(Array.isArray(value) ? json(value) : String(value)));
}

/** In UTC whatever the server's zone. A column of whole seconds drops the fraction. */
function isoTime(cell: Cell): string {
  const us = Math.round(cell as number);
  const second = Math.floor(us / 1e6);
  return `"${new Date(second * 1000).toISOString().slice(0, 19)}.${String(us - second * 1e6).padStart(6, '0')}Z"`;
}

export function encoderFor(type: string): Encoder {
  if (type.startsWith('Map(')) return stringMap;
  if (type.startsWith('Array(DateTime')) return (cell) => `[${(cell as Cell[]).map(isoTime).join(',')}]`;
  return type.startsWith('DateTime') ? isoTime : json;
}

/** The resource is the same object in every row of a batch. */
function rememberingLast(encode: Encoder): Encoder {
  let last: Cell | undefined;
  let encoded = '';
  return (cell) => (cell === last ? encoded : (encoded = encode((last = cell))));
}

/** The rows as JSONCompactEachRow, in those of the table's columns that they have a value for. */
export function encodeRows(rows: Row[], types: ColumnTypes): { columns: string[]; data: string } {
  const fields: { column: string; source: string; encode: Encoder }[] = [];
  for (const [column, type] of types) {
    // A table with JSON attributes lists their keys in a column beside them.
    const source = column.replace(/(?<=Attributes)Keys$/, '');
    if (!(source in rows[0]!)) continue;
    const encode: Encoder = source === column ? encoderFor(type) : (cell) => json(sortedKeys(cell as Attributes));
    fields.push({ column, source, encode: rememberingLast(encode) });
  }
  const lines = rows.map((row) => `[${fields.map(({ source, encode }) => encode(row[source]!)).join(',')}]\n`);
  return { columns: fields.map(({ column }) => column), data: lines.join('') };
}
