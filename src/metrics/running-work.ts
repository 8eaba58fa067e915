import { flag, number, text } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import { isOwn } from '../clickhouse/own.js';
import { cut } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import type { Attributes, Metric } from '../signals/records.js';
import { idHashSql } from '../tables/query-identity.js';
import type { Settings } from '../tables/table.js';
import { amountColumns } from '../tables/usage-rows.js';
import { gauge } from './gauge.js';
import type { RunningQuery } from './usage-aggregator.js';

/** A shorter query will be in query_log before its progress matters. */
const MIN_ELAPSED_SECONDS = 1;

interface Work {
  elapsed: number;
  memory: number;
}

/** Undefined where the table is not granted. */
export interface RunningWork {
  queries: (Work & RunningQuery)[] | undefined;
  merges: (Work & { mutation: boolean })[] | undefined;
}

export function readRunningWork(ask: Ask, node: Node, { ownUsers }: Settings): Promise<RunningWork> {
  const has = hasColumn(node, 'processes');
  const work = { elapsed: number('elapsed'), memory: number('greatest(memory_usage, 0)') };
  const queries = node.tables.has('processes')
    ? ask({
        table: 'processes',
        columns: {
          ...work,
          ...amountColumns(has),
          idHash: number(idHashSql('query_id')),
          startUs: number('toUnixTimestamp64Micro(now64(6)) - toInt64(elapsed * 1e6)'),
          user: text("if(initial_user = '', user, initial_user)"),
          database: text(cut('current_database', 256)),
          kind: text(has('query_kind') ? 'query_kind' : "''"),
        },
        where: `NOT ${isOwn(ownUsers, "['system']")}`,
      })
    : undefined;
  const merges = node.tables.has('merges')
    ? ask({ table: 'merges', columns: { ...work, mutation: flag('is_mutation') } })
    : undefined;
  return Promise.all([queries, merges]).then(([queries, merges]) => ({ queries, merges }));
}

export function longQueries({ queries = [] }: RunningWork): RunningQuery[] {
  return queries.filter(({ elapsed }) => elapsed >= MIN_ELAPSED_SECONDS);
}

export const longest = (work: readonly Work[] = []): number =>
  work.reduce((most, { elapsed }) => Math.max(most, elapsed), 0);

/** The server has no figure for the memory of fetches, so it is part of `other`. */
export function runningWorkMetrics(
  { queries, merges }: RunningWork,
  totalMemory: number | undefined,
  timeUs: number,
): Metric[] {
  // OPTIMIZE's merge is listed in system.merges, with the memory that the query also shows.
  const all = {
    query: queries,
    merge: merges?.filter(({ mutation }) => !mutation),
    mutation: merges?.filter(({ mutation }) => mutation),
  };
  const known = Object.entries<Work[] | undefined>(all).flatMap(([activity, work]) =>
    work ? [{ work, by: { 'clickhouse.activity': activity } }] : [],
  );
  const memoryOf = (work: (Work & { kind?: string })[]) =>
    work.reduce((sum, { memory, kind }) => sum + (kind === 'Optimize' ? 0 : memory), 0);
  const memory = known.map(({ work, by }): [number, Attributes] => [memoryOf(work), by]);
  if (totalMemory !== undefined) {
    memory.push([
      Math.max(0, totalMemory - memoryOf(known.flatMap(({ work }) => work))),
      { 'clickhouse.activity': 'other' },
    ]);
  }
  return [
    gauge('clickhouse.memory.usage', 'By', 'Memory in use, by activity.', timeUs, memory),
    gauge(
      'clickhouse.running.count',
      '{task}',
      'Queries, merges and mutations now running.',
      timeUs,
      known.map(({ work, by }) => [work.length, by]),
    ),
    gauge(
      'clickhouse.running.longest',
      's',
      'How long the oldest of them has run.',
      timeUs,
      known.map(({ work, by }) => [longest(work), by]),
    ),
  ];
}
