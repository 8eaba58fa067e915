import type { z } from 'zod';
import { count, json, number, text, type RowOf } from '../clickhouse/columns.js';
import { cut } from '../clickhouse/sql.js';
import { enabled } from '../config/fields.js';
import type { SourceConfig } from '../config/schema.js';
import { keys, section } from '../config/sections.js';
import { logIdentity } from '../signals/records.js';
import { INFO } from '../signals/severity.js';
import { Vocabulary, wordsOf, type Known } from '../signals/vocabulary.js';
import { causedByChtail, knownOf, OWNED_COLUMNS, traceOf } from './owned-row.js';
import { filterOf, withoutConstants } from './predicate-graph.js';
import { fullName } from './table-name.js';
import { timeOf, uidOf, type HasColumn, type LogTable, type Settings } from './table.js';
import { expressionText } from './text-policy.js';

const EVENT = 'clickhouse.predicate';

const options = keys({ enabled });

declare module '../config/source.js' {
  interface TableSections {
    predicate_statistics_log: z.output<typeof options>;
  }
}

const columns = (has: HasColumn, { config }: Settings) => ({
  ...OWNED_COLUMNS,
  database: text('database'),
  table: text('table'),
  expression: text(cut('predicate_expression', config.max_text_bytes)),
  inputRows: count('input_rows'),
  passedRows: count('passed_rows'),
  selectivity: number('filter_selectivity'),
  totalSelectivity: number(has('total_selectivity') ? 'total_selectivity' : 'filter_selectivity'),
  indexNames: json<string[]>('index_names'),
  indexTypes: json<string[]>('index_types'),
  granules: json<number[]>('arrayMap(x -> toFloat64(x), total_granules)'),
  granulesAfter: json<number[]>('arrayMap(x -> toFloat64(x), granules_after)'),
  indexSelectivities: json<number[]>('arrayMap(x -> ifNotFinite(x, 1), index_selectivities)'),
});

export type PredicateRow = RowOf<ReturnType<typeof columns>>;

const OWN_SUBCOLUMNS = /^(?:keys|values|null|size\d*)$/;

/** The server reads a key of a map, or a path that a string names, as a subcolumn. So one stays only if the query spells it out. */
function columnText(column: string, words: Vocabulary, config: SourceConfig): string {
  const [, name = '', subcolumn = ''] = /^(?:__table\d+\.)?([^.]*)\.?([^]*)$/.exec(column)!;
  // A column that an earlier step worked out is named after its expression.
  if (/[('`]|^\W|^\d/.test(name)) return expressionText(column, config) ?? '?';
  const isSpeltOut = OWN_SUBCOLUMNS.test(subcolumn) || wordsOf(subcolumn).every((word) => words.isName(word));
  return subcolumn === '' ? name : `${name}.${isSpeltOut && /\w/.test(subcolumn) ? subcolumn : '?'}`;
}

function filterText(dump: string, known: Known, config: SourceConfig): string | undefined {
  const filter = filterOf(dump);
  if (!filter || config.query_text !== 'sanitized') return expressionText(filter?.name ?? dump, config);
  const words = new Vocabulary(known);
  return withoutConstants(filter, (column) => columnText(column, words, config));
}

export const predicateStatisticsLog: LogTable<PredicateRow> = {
  name: 'predicate_statistics_log',
  config: section(options)
    .prefault({})
    .describe('How selective each filter was, where the server has `system.predicate_statistics_log`.'),
  signals: ['logs'],
  relation: 'names a query',
  micros: '0',
  identity:
    'query_id, toString(database), toString(table), predicate_expression, input_rows, passed_rows, total_granules, granules_after',
  filters: () => ['1'],
  columns,
  records(row, context, settings) {
    const known = knownOf(row, context, settings);
    if (causedByChtail(row, context) || context.owner?.dropped || known.withoutNames) return {};
    const filtered = row.expression !== '';
    const indexed = row.indexNames.length > 0;
    const filter = filtered ? filterText(row.expression, known, settings.config) : undefined;
    const granules = row.granules[0];
    return {
      log: {
        timeUs: timeOf(row),
        severity: INFO,
        eventName: EVENT,
        body: filter ?? `${filtered ? 'filter' : 'indexes'} of ${fullName(row)}`,
        attributes: [
          logIdentity(EVENT, uidOf(row)),
          {
            'clickhouse.query_id': row.queryId || undefined,
            'clickhouse.database': row.database,
            'clickhouse.table': row.table,
          },
          filtered
            ? {
                'clickhouse.predicate.input_rows': row.inputRows,
                'clickhouse.predicate.passed_rows': row.passedRows,
                'clickhouse.predicate.filter_selectivity': row.selectivity,
                'clickhouse.predicate.total_selectivity': row.totalSelectivity,
              }
            : {},
          indexed
            ? {
                'clickhouse.predicate.index_selectivity': granules
                  ? (row.granulesAfter.at(-1) ?? granules) / granules
                  : undefined,
                'clickhouse.predicate.index_names': row.indexNames,
                'clickhouse.predicate.index_types': row.indexTypes,
                'clickhouse.predicate.total_granules': row.granules,
                'clickhouse.predicate.granules_after': row.granulesAfter,
                'clickhouse.predicate.index_selectivities': row.indexSelectivities,
              }
            : {},
        ],
        ...traceOf(row, context),
      },
    };
  },
};
