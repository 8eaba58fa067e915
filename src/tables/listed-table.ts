import { text, type Column } from '../clickhouse/columns.js';
import { cut, identifier, list } from '../clickhouse/sql.js';
import { isSystemKey, partsOf, shownName } from '../clickhouse/table-key.js';
import type { MessageContext } from '../signals/mask-message.js';
import { logIdentity, type Attributes, type AttributeValue } from '../signals/records.js';
import { severityNamed, WARN } from '../signals/severity.js';
import type { ListedTableConfig } from './listed-table-config.js';
import { layoutOfListed, problemOfListed } from './listed-table-layout.js';
import { causedByChtail, knownOf, ownedColumns, traceOf, type OwnedRow } from './owned-row.js';
import { isExcludedUser } from './query-filter.js';
import { timeOf, uidOf, type LogTable, type RecordSettings } from './table.js';
import { exceptionBytes, freeText, quotedQueryText } from './text-policy.js';

// A table from the config's `tables`. Each row becomes a log with the listed columns.

/** Loki refuses an entry whose attributes pass 64 KB, so a row's columns share this much. */
const ATTRIBUTE_BYTES = 48_000;
const WRAPPERS = /^(?:LowCardinality\(|Nullable\(|SimpleAggregateFunction\(\w+, )+/;
const NUMBER = /^(?:U?Int|B?Float)\d/;
/** A value of a type that has none of these in it is a number, a time, an address, an id or one of an Enum's names. */
const MAY_HOLD_TEXT = /\b(?:String|FixedString|JSON|Object|Dynamic|AggregateFunction)\b/;
/** In a system table these hold names and ids, which are not masked anywhere else either. */
const NAME_COLUMN =
  /^(?:user|initial_user|database|table|id|version|build_id|git_hash|trace_full|roles|profiles|(?:client_)?hostname|client_name|\w*query_id)$/;
/** Only in a system table is such a column sure to hold SQL, in which a bare word is a name and no value. */
const STATEMENT_COLUMN = /^(?:formatted_)?query$/;

interface Cell {
  /** Undefined for NULL. */
  value: AttributeValue | undefined;
  isFreeText: boolean;
}

type ListedRow = OwnedRow & { user: string; level: string } & Record<`cell${number}`, Cell>;

function decodeNumber(printed: string): AttributeValue {
  const value = Number(printed);
  const isExact = /^-?\d+$/.test(printed) ? Number.isSafeInteger(value) : Number.isFinite(value);
  return isExact ? value : printed;
}

/** The value comes as text, after one character that says whether it is NULL. */
function cellOf(column: string, type: string, maxBytes: number, isName: boolean): Column<Cell> {
  const plain = type.replace(WRAPPERS, '');
  const value = identifier(column);
  const isTime = plain.startsWith('DateTime');
  const printed = isTime ? `concat(replaceOne(toString(${value}, 'UTC'), ' ', 'T'), 'Z')` : `toString(${value})`;
  const isFreeText = !isName && MAY_HOLD_TEXT.test(type);
  const read = (content: string): AttributeValue => {
    if (NUMBER.test(plain)) return decodeNumber(content);
    if (plain.startsWith('Bool')) return content === 'true';
    if (plain.startsWith('IPv6')) return content.replace(/^::ffff:(?=\d+\.)/, '');
    return content;
  };
  return {
    sql: `if(isNull(${value}), '', concat('=', ${cut(`ifNull(${printed}, '')`, maxBytes)}))`,
    decode: (raw) => ({ value: raw === '' ? undefined : read((raw as string).slice(1)), isFreeText }),
  };
}

const asText = (column: string) => `ifNull(toString(${identifier(column)}), '')`;

export function listedTable(listed: ListedTableConfig): Omit<LogTable<ListedRow>, 'config'> {
  const { name, columns, body, severity, unmasked, where } = listed;
  const isSystem = isSystemKey(name);
  const event = `clickhouse.${partsOf(name).table}`;
  const defaultSeverity = severityNamed(listed.default_severity)!;
  const sent = body === undefined ? columns : [...columns, body];

  function valueAt(row: ListedRow, i: number, known: MessageContext, { config }: RecordSettings) {
    const { value, isFreeText } = row[`cell${i}`]!;
    if (!isFreeText || typeof value !== 'string' || value === '') return value;
    if (!isSystem || !STATEMENT_COLUMN.test(sent[i]!)) return freeText(value, known, config);
    return known.withoutNames ? undefined : quotedQueryText(value, known, config);
  }

  return {
    name,
    signals: ['logs'],
    relation: isSystem ? 'names a query' : 'none',
    expected: { existsIf: isSystem ? `the server config has a <${name}> section` : 'it has been created' },
    // The layout gives these two, once the table's columns are known.
    micros: '0',
    identity: '',
    layout: (found) => layoutOfListed(listed, found),
    problem: (found, node) => problemOfListed(listed, found, node),
    filters: () => [
      Object.entries(where)
        .map(([column, values]) => `${asText(column)} IN ${list(values)}`)
        .join(' AND ') || '1',
    ],
    columns(has, { config }, types) {
      const attributeBytes = Math.min(
        exceptionBytes(config),
        Math.floor(ATTRIBUTE_BYTES / textColumns(columns, types)),
      );
      const cells = sent.map((column, i) => {
        const type = types.get(column)!;
        // The server keeps only names of its own in LowCardinality columns.
        const isName = isSystem && (NAME_COLUMN.test(column) || type === 'LowCardinality(String)');
        const maxBytes = i < columns.length ? attributeBytes : config.max_text_bytes;
        return [`cell${i}`, cellOf(column, type, maxBytes, isName || unmasked.includes(column))];
      });
      const ofServer = (column: string) => (isSystem && has(column) ? asText(column) : "''");
      return {
        ...ownedColumns(ofServer('query_id')),
        user: text(cut(ofServer('user'), 1024)),
        level: text(severity === undefined ? "''" : cut(asText(severity), 256)),
        ...(Object.fromEntries(cells) as Record<`cell${number}`, Column<Cell>>),
      };
    },
    hasMessage: (row) => sent.some((_, i) => row[`cell${i}`]!.isFreeText),
    records(row, context, settings) {
      const { owner } = context;
      if (causedByChtail(row, context) || owner?.excluded) return {};
      if (row.user !== '' && isExcludedUser(row.user, settings.config)) return {};
      const level = severityNamed(row.level) ?? defaultSeverity;
      // A backup can fail long after its fast query has been sampled away.
      if (owner?.dropped && level.number < WARN.number) return {};

      const known = knownOf(row, context, settings);
      const attributes: Attributes = {};
      columns.forEach((column, i) => (attributes[`${event}.${column}`] = valueAt(row, i, known, settings)));
      const message = body === undefined ? undefined : valueAt(row, columns.length, known, settings);
      return {
        log: {
          timeUs: timeOf(row),
          severity: level,
          eventName: event,
          body: String(message ?? '') || shownName(name),
          attributes: [logIdentity(event, uidOf(row)), attributes],
          ...traceOf(row, context),
        },
      };
    },
  };
}

/** How many of the columns can be long, and at least 1. */
const textColumns = (columns: readonly string[], types: ReadonlyMap<string, string>): number =>
  columns.filter((column) => MAY_HOLD_TEXT.test(types.get(column)!) || /^(?:Array|Map)/.test(types.get(column)!))
    .length || 1;
