import { flag, json, number, text } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import type { Select } from '../clickhouse/select.js';
import type { Server } from '../clickhouse/server.js';
import { between, cut, list } from '../clickhouse/sql.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';
import { mergeThreads, type PlanStep } from '../tables/plan-tree.js';
import { idHashSql, type QueryIdentity } from '../tables/query-identity.js';
import { timeOf } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { mayWait, WAIT, type LookupScope } from './lookup-scope.js';

// processors_profile_log has a row for each processor of a pipeline, all with the time at which the pipeline ended.
// For a query's main pipeline that is the time of its row in query_log, or a moment later.

const TABLE = 'processors_profile_log';
const QUERIES_PER_STATEMENT = 20;
const MAX_STEPS = 1000;
const MAX_IDS = 1024;
/** The main pipeline's rows are stamped within this long of the query's. */
const LAG_SECONDS = 2;
/** Without a sign that the table has been flushed since a query, its steps are awaited this long. */
const PATIENCE_SECONDS = 120;

type Query = QueryIdentity & Stamped;
type Found = PlanStep & { idHash: number };

const IDS = 'groupArray(id)';
const CONSUMERS = 'groupArray(parent_ids[1])';
/** Whether each processor's consumer is in another step. arrayEnumerateDense gives the step's own ids the lowest numbers. */
const LEAVES_STEP = `arrayMap((place, size) -> place > size,
  arraySlice(arrayEnumerateDense(arrayConcat(${IDS}, ${CONSUMERS})), count() + 1), arrayWithConstant(count(), count()))`;

const leaving = (values: string) => `arrayFilter((value, leaves) -> leaves, ${values}, ${LEAVES_STEP})`;
const idList = (ids: string) =>
  json<number[]>(`arrayMap(value -> toFloat64(value), arraySlice(arraySort(arrayDistinct(${ids})), 1, ${MAX_IDS}))`);

function stepsOf(node: Node, queries: readonly Query[]): Select<Found> {
  const has = hasColumn(node, TABLE);
  // 25.8 counts the building of a join's hash table under the step before it, which would then seem to give no rows.
  const misplaced = "name = 'FillingRightJoinSide' AND NOT startsWith(plan_step_name, 'Join')";
  const alone = has('plan_step_name') ? `(plan_step = 0 OR (${misplaced}))` : 'plan_step = 0';
  const ofStep = (column: string, bytes: number) =>
    text(has(column) ? cut(`maxIf(${column}, NOT (${alone}))`, bytes) : "''");
  const idHash = idHashSql('query_id');
  const periods = queries.map(({ startUs, second }) =>
    between(Math.floor(startUs / 1e6) || second, second + LAG_SECONDS),
  );
  return {
    table: TABLE,
    columns: {
      idHash: number(idHash),
      pipelineUs: number('toUnixTimestamp64Micro(event_time_microseconds)'),
      isAlone: flag(`max(${alone})`),
      name: ofStep('plan_step_name', 256),
      description: ofStep('plan_step_description', 2048),
      processor: text(cut('argMax(toString(name), (elapsed_us, toString(name)))', 256)),
      elapsedUs: number('sum(elapsed_us)'),
      inputWaitUs: number('max(input_wait_elapsed_us)'),
      outputWaitUs: number('max(output_wait_elapsed_us)'),
      rows: number(`arraySum(${leaving('groupArray(output_rows)')})`),
      ids: idList(IDS),
      consumers: idList(leaving(CONSUMERS)),
    },
    where: `((${[...new Set(periods)].join(') OR (')})) AND ${idHash} IN ${list(queries.map((query) => query.idHash))}`,
    rest: `GROUP BY r_idHash, r_pipelineUs, plan_step, if(${alone}, id, 0)
      ORDER BY r_elapsedUs DESC LIMIT ${MAX_STEPS} BY r_idHash, r_pipelineUs`,
  };
}

/** An id may be used again at once, so of the pipelines that ended after the query only the first is its own. */
function ownSteps(query: Query, sameId: readonly Found[]): Found[] {
  const endUs = timeOf(query);
  const later = sameId.filter(({ pipelineUs }) => pipelineUs >= endUs && pipelineUs <= endUs + LAG_SECONDS * 1e6);
  if (later.length === 0) return [];
  const [lastUs] = extentOf(later, ({ pipelineUs }) => pipelineUs);
  return sameId.filter(({ pipelineUs }) => pipelineUs >= query.startUs && pipelineUs <= lastUs);
}

/** The newest second of the table, if it is `from` or later. */
async function flushedTo(server: Server, node: Node, from: number): Promise<number> {
  const columns = { second: number('toUnixTimestamp(max(event_time))') };
  return (await server.ask(node, { table: TABLE, columns, where: between(from) }))[0]?.second ?? 0;
}

/** The steps of each query. There are none if the server logged none, and WAIT while it may yet flush them. */
export async function planSteps(
  server: Server,
  queries: readonly Query[],
  scope: LookupScope,
): Promise<(PlanStep[] | typeof WAIT)[]> {
  const { node, settings, isFinal } = scope;
  const patience = Math.max(PATIENCE_SECONDS, settings.config.flush_wait / 1000);
  const young = queries.filter((query) => !isFinal && node.now() - query.second < patience);
  // This is asked before the steps are, so that all of them are there if the table has been flushed past them.
  const flushed = young.length > 0 ? await flushedTo(server, node, extentOf(young, ({ second }) => second)[0]) : 0;
  const unsettled = new Set(young.filter(({ second }) => flushed <= second + LAG_SECONDS));
  // A flush may hold only some of a pipeline's rows, so a query that can wait for the next one does.
  const waiting = new Set([...unsettled].filter((query) => mayWait(timeOf(query), scope)));

  const steps = new Map<Query, PlanStep[]>();
  const sought = queries.filter((query) => !waiting.has(query));
  for (const some of chunksOf(sought, QUERIES_PER_STATEMENT)) {
    const byId = groupBy(await server.ask(node, stepsOf(node, some)), ({ idHash }) => idHash);
    for (const query of some) steps.set(query, mergeThreads(ownSteps(query, byId.get(query.idHash) ?? [])));
  }
  return queries.map((query) => {
    const found = steps.get(query) ?? [];
    return found.length === 0 && unsettled.has(query) ? WAIT : found;
  });
}
