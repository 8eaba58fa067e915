import { z } from 'zod';
import { parseTableName, shownName, tableKey } from '../clickhouse/table-key.js';
import { choice, list, names, oneLine, scalar, text, TEXTUAL, type Field } from '../config/fields.js';
import { InvalidValue } from '../config/problems.js';
import { isBlank, isMapping, keys, rules, section } from '../config/sections.js';

const MAX_COLUMNS = 100;

/** `reserved` are the tables that have a section of their own in the config, which is given for each. */
const tableName = (reserved: ReadonlyMap<string, string>) =>
  scalar({ 'x-kind': 'text', type: TEXTUAL }, (input) => {
    const name = parseTableName(oneLine(input));
    if (!name)
      throw new InvalidValue(
        'must be database.table, such as system.session_log. Put backticks around a part that holds a dot or a quote.',
      );
    const key = tableKey(name);
    const family = /^(\w+_log)_\d+$/.exec(key)?.[1] ?? key;
    if (reserved.has(family))
      throw new InvalidValue(`is read by the source's \`${reserved.get(family)}\` section. Remove it from this list.`);
    if (family !== key)
      throw new InvalidValue(`is a copy that an upgrade left. List ${shownName(family)}, which includes its copies.`);
    return key;
  });

const isValue = (value: unknown) => value !== undefined && typeof value !== 'object';

const wantedValues: Field<Record<string, string[]>> = z
  .unknown()
  .transform((input, context) => {
    if (!isMapping(input)) {
      const message = 'must hold `column: value` pairs, as in `where: {type: LoginFailure}`. It takes no SQL.';
      context.addIssue({ code: 'custom', message });
      return z.NEVER;
    }
    const entries = Object.entries(input).map(([column, given]) => [column, [given].flat()] as const);
    for (const [column, values] of entries)
      if (values.length === 0 || !values.every(isValue))
        context.addIssue({ code: 'custom', path: [column], message: 'must be a value or a list of values.' });
    return Object.fromEntries(entries.map(([column, values]) => [column, values.map(String)]));
  })
  .meta({ 'x-kind': 'map', type: 'object', additionalProperties: { type: [...TEXTUAL, 'boolean', 'array'] } });

const entry = (reserved: ReadonlyMap<string, string>) =>
  keys({
    name: tableName(reserved).describe(
      'As `database.table`, with backticks around a part that holds a dot. Its positions are kept under this name.',
    ),
    columns: list(text, { most: MAX_COLUMNS })
      .prefault([])
      .describe(
        `Up to ${MAX_COLUMNS} columns to send as \`clickhouse.<table>.<column>\`. This or \`body\` is required.`,
      ),
    body: text.optional().describe("The column that is the log's body. Without it, the body is the table's name."),
    severity: text
      .optional()
      .describe('The column that gives the severity: a level such as `warning`, or a status such as `BACKUP_FAILED`.'),
    default_severity: choice(['debug', 'info', 'warn', 'error', 'fatal'], { warning: 'warn', information: 'info' })
      .prefault('info')
      .describe('The severity of a row for which `severity` gives none.'),
    where: wantedValues
      .prefault({})
      .describe('Send only the rows in which each of these columns has the given value, or one of a list of values.'),
    unmasked: names.describe('Those of `columns` and `body` whose text is sent as it is.'),
    time_column: text.prefault('event_time').describe("The DateTime or DateTime64 column that holds a row's time."),
  }).check(
    rules(({ valid: { columns, body, unmasked = [] }, has, report }) => {
      if (!columns || (has('body') && body === undefined)) return;
      if (columns.length === 0 && body === undefined)
        return report('columns', 'is required. List the columns to send, as in `columns: [type, user]`.');
      const stray = unmasked.find((column) => column !== body && !columns.includes(column));
      if (stray !== undefined) report('unmasked', `has \`${stray}\`, which is not sent. Add it to \`columns\`.`);
    }),
  );

export type ListedTableConfig = z.output<ReturnType<typeof entry>>;

declare module '../config/source.js' {
  interface TableSections {
    tables: ListedTableConfig[];
  }
}

export const listedTablesConfig = (reserved: ReadonlyMap<string, string>) =>
  z
    .array(section(entry(reserved)), {
      error: 'must be a list. Start each table with "- ", as in "- name: system.session_log".',
    })
    .superRefine(
      (tables: unknown[], context) => {
        const given = tables.map((table) => (isMapping(table) ? table.name : undefined));
        given.forEach((name, i) => {
          if (!isBlank(name) && given.indexOf(name) < i)
            context.addIssue({ code: 'custom', path: [i, 'name'], message: 'is listed twice. Merge the two entries.' });
        });
      },
      { when: ({ value }) => Array.isArray(value) },
    )
    .prefault([])
    .describe('Other tables with an event time, such as `system.session_log`, to send as logs.');
