import { number, text, type Column } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import { isOwn } from '../clickhouse/own.js';
import type { Ask } from '../clickhouse/together.js';
import type { Attributes, Metric } from '../signals/records.js';
import type { Settings } from '../tables/table.js';
import { amountColumns, labelColumns, nestedSql } from '../tables/usage-rows.js';
import type { RunningJob } from './background-work.js';
import { gauge } from './gauge.js';
import type { MetricRead } from './isolated-reads.js';
import { repeatsItsMerges, type Observation, type RunningQuery } from './usage-aggregator.js';

/** A shorter query will be in query_log before its progress matters. */
const MIN_ELAPSED_SECONDS = 1;

interface Work {
  elapsed: number;
  memory: number;
}

/** A field is unset where its table is not granted or did not answer. */
export interface RunningWork {
  queries?: (Work & RunningQuery)[];
  merges?: (Work & RunningJob)[];
  fetches?: RunningJob[];
  /** When the queries were read. */
  timeUs?: number;
}

const WORK_COLUMNS = { elapsed: number('elapsed'), memory: number('greatest(memory_usage, 0)') };
const START = number('toUnixTimestamp64Micro(now64(6)) - toInt64(elapsed * 1e6)');
const JOB_COLUMNS = {
  database: text('database'),
  table: text('table'),
  part: text('result_part_name'),
  startUs: START,
};
const activity = (sql: string) => text(sql) as Column<RunningJob['activity']>;

function readQueries(ask: Ask, node: Node, { ownUsers }: Settings) {
  const has = hasColumn(node, 'processes');
  return ask({
    table: 'processes',
    columns: {
      ...WORK_COLUMNS,
      ...amountColumns(has),
      ...labelColumns(has),
      startUs: START,
    },
    where: `NOT ${isOwn(ownUsers, "['system']")} AND NOT ${nestedSql(has)}`,
  });
}

const readMerges = (ask: Ask) =>
  ask({
    table: 'merges',
    columns: {
      ...WORK_COLUMNS,
      ...JOB_COLUMNS,
      activity: activity("if(is_mutation, 'mutation', 'merge')"),
      bytes: number('total_size_bytes_compressed'),
    },
  });

const readFetches = (ask: Ask) =>
  ask({
    table: 'replicated_fetches',
    columns: { ...JOB_COLUMNS, activity: activity("'replication'"), bytes: number('bytes_read_compressed') },
  });

/** The reads that fill `into`. */
export function runningWorkReads(node: Node, settings: Settings, into: RunningWork): MetricRead[] {
  const readProcesses = async (ask: Ask) => {
    into.queries = await readQueries(ask, node, settings);
    into.timeUs = Math.floor(node.now() * 1e6);
  };
  return [
    { table: 'processes', run: readProcesses },
    { table: 'merges', run: async (ask) => (into.merges = await readMerges(ask)) },
    { table: 'replicated_fetches', run: async (ask) => (into.fetches = await readFetches(ask)) },
  ];
}

export function observedIn({ queries = [], merges, fetches }: RunningWork): Omit<Observation, 'timeUs' | 'total'> {
  return {
    queries: queries.filter(({ elapsed, kind }) => elapsed >= MIN_ELAPSED_SECONDS || repeatsItsMerges(kind)),
    jobs: [...(merges ?? []), ...(fetches ?? [])],
    listed: [...(merges ? (['merge', 'mutation'] as const) : []), ...(fetches ? (['replication'] as const) : [])],
  };
}

const longest = (work: readonly Work[]): number => work.reduce((most, { elapsed }) => Math.max(most, elapsed), 0);

/** The server has no figure for the memory of fetches, so it is part of `other`. */
export function runningWorkMetrics(
  { queries, merges }: RunningWork,
  totalMemory: number | undefined,
  timeUs: number,
): Metric[] {
  // OPTIMIZE's merge is listed in system.merges, with the memory that the query also shows.
  const all = {
    query: queries,
    merge: merges?.filter(({ activity }) => activity === 'merge'),
    mutation: merges?.filter(({ activity }) => activity === 'mutation'),
  };
  const known = Object.entries<Work[] | undefined>(all).flatMap(([activity, work]) =>
    work ? [{ work, by: { 'clickhouse.activity': activity } }] : [],
  );
  const memoryOf = (work: (Work & { kind?: string })[]) =>
    work.reduce((sum, { memory, kind = '' }) => sum + (repeatsItsMerges(kind) ? 0 : memory), 0);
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
