import type { z } from 'zod';
import { text, type RowOf } from '../clickhouse/columns.js';
import { cut } from '../clickhouse/sql.js';
import { enabled } from '../config/fields.js';
import type { SourceConfig } from '../config/schema.js';
import { keys, section } from '../config/sections.js';
import { spanIdFrom } from '../signals/ids.js';
import { logIdentity } from '../signals/records.js';
import { INFO } from '../signals/severity.js';
import { Vocabulary, WORD } from '../signals/vocabulary.js';
import {
  costliestFirst,
  planTree,
  processorName,
  showDuration,
  stepName,
  totalUs,
  type PlanStep,
} from './plan-tree.js';
import { hasFailed, isExcluded } from './query-filter.js';
import { identityColumns, place, syntaxOfQuery } from './query-identity.js';
import { QUERY_LOG_ROWS } from './query-log.js';
import { timeOf, uidOf, type HasColumn, type LogTable, type Settings } from './table.js';
import { expressionText } from './text-policy.js';

// A row of this stream is a slow query's row in query_log, and its steps are looked up in processors_profile_log. So that
// large table is never polled, and a query's own span and log, which have another position, never wait for its plan.

const EVENT = 'clickhouse.query_plan';
const MAX_DESCRIPTION_LENGTH = 80;
/** Where the steps account for less of a query's duration than this, the costliest of them is not why it was slow. */
const MIN_EXPLAINED_SHARE = 0.5;
const WORDS = new RegExp(WORD, 'gu');

const options = keys({ enabled });

declare module '../config/source.js' {
  interface TableSections {
    query_plans: z.output<typeof options>;
  }
}

const columns = (has: HasColumn, settings: Settings) => ({
  ...identityColumns(has, settings),
  queryId: text(cut('query_id', 1024)),
  hash: text('toString(normalized_query_hash)'),
});

export type SlowQueryRow = RowOf<ReturnType<typeof columns>>;

/** A description may quote an expression with its literals, or repeat one of them without its quotes. */
function descriptionMasker(row: SlowQueryRow, config: SourceConfig): (step: PlanStep) => string {
  const words =
    config.query_text === 'sanitized' ? new Vocabulary({ query: row.text, syntax: syntaxOfQuery(row) }) : undefined;
  return ({ description }) => {
    const masked = (expressionText(description, config) ?? '')
      .replace(WORDS, (word) => (words?.isSecret(word) ? '?' : word))
      .replace(/\s+/g, ' ')
      .trim();
    return masked.length > MAX_DESCRIPTION_LENGTH
      ? `${masked.slice(0, MAX_DESCRIPTION_LENGTH - 1).toWellFormed()}…`
      : masked;
  };
}

export const queryPlans: LogTable<SlowQueryRow> = {
  name: 'query_plans',
  joins: { rows: 'query_log', lookUp: 'processors_profile_log' },
  config: section(options)
    .prefault({})
    .describe(
      'The steps of each query that took `query_log.slow_threshold` or longer, where the server has `system.processors_profile_log`.',
    ),
  isWanted: ({ query_log }) => query_log.enabled && query_log.slow_threshold > 0,
  optionalGrant: { gives: 'the steps of slow queries' },
  signals: ['logs'],
  relation: 'is a query',
  micros: QUERY_LOG_ROWS.micros,
  identity: QUERY_LOG_ROWS.identity,
  // One condition, because few rows are slow, and only theirs have their text read.
  filters: (settings) => [
    `query_duration_ms >= ${settings.config.query_log.slow_threshold} AND ((${QUERY_LOG_ROWS.filters(settings).join(') OR (')}))`,
  ],
  roughFilter: ({ config }) => `query_duration_ms >= ${config.query_log.slow_threshold}`,
  columns,
  // The server logs no main pipeline for a query that failed, and its subqueries alone would blame the wrong step.
  planOf: (row) => (hasFailed(row) ? undefined : row),
  records(row, { caller, cause, plan = [] }, { config }) {
    const user = cause?.user ?? row.user;
    const [costliest] = costliestFirst(plan);
    if (!costliest || cause?.excluded || isExcluded({ ...row, user }, config)) return {};
    const describe = descriptionMasker(row, config);
    // The steps' times are summed over threads, so at least this much of the duration was spent in none of them.
    const durationUs = row.durationMs * 1000;
    const unexplainedUs = Math.max(0, durationUs - totalUs(plan));
    const isExplained = totalUs(plan) >= MIN_EXPLAINED_SHARE * durationUs;
    const caveat = `Unexplained: ${showDuration(unexplainedUs)} of ${showDuration(durationUs)} (${Math.floor((100 * unexplainedUs) / durationUs)}%) was spent in no step, such as in analysis, index lookups or waiting.\n`;
    return {
      log: {
        timeUs: timeOf(row),
        severity: INFO,
        eventName: EVENT,
        body: (isExplained ? '' : caveat) + planTree(plan, describe),
        attributes: [
          // The query's own log is made from the same row.
          logIdentity(EVENT, `${uidOf(row)}-plan`),
          {
            'clickhouse.query_id': row.queryId,
            'clickhouse.initial_query_id': row.initialId,
            'clickhouse.query_hash': row.hash,
            'clickhouse.user': user,
            'clickhouse.duration_ms': row.durationMs,
            'clickhouse.plan.steps': plan.length,
            'clickhouse.plan.elapsed_us': totalUs(plan),
            'clickhouse.plan.unexplained_us': unexplainedUs,
          },
          !isExplained
            ? {}
            : {
                'clickhouse.plan.costliest_step': stepName(costliest),
                'clickhouse.plan.costliest_description': describe(costliest) || undefined,
                'clickhouse.plan.costliest_processor': processorName(costliest),
                'clickhouse.plan.costliest_elapsed_us': costliest.elapsedUs,
                'clickhouse.plan.costliest_rows': costliest.rows,
              },
        ],
        traceId: cause?.traceId ?? place(row, caller).traceId,
        spanId: row.copy === 0 ? row.spanId : spanIdFrom(row.spanId, row.copy),
      },
    };
  },
};
