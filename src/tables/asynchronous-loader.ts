import { SpanKind } from '@opentelemetry/api';
import { json, number, text, type RowOf } from '../clickhouse/columns.js';
import type { Select } from '../clickhouse/select.js';
import { cut } from '../clickhouse/sql.js';
import type { SourceConfig } from '../config/schema.js';
import { extentOf } from '../lists.js';
import { spanIdFrom, traceIdFrom } from '../signals/ids.js';
import { exceptionEvents, logIdentity } from '../signals/records.js';
import { ERROR } from '../signals/severity.js';
import { withoutIds } from './table-name.js';
import type { Records } from './table.js';
import { exceptionText } from './text-policy.js';

const EVENT = 'clickhouse.loader_job';
const MAX_LINKS = 128;
const PAUSE_US = 1e6;

const micros = (column: string) => number(`ifNull(toUnixTimestamp64Micro(${column}), 0)`);

const COLUMNS = {
  id: number('job_id'),
  name: text(cut('job', 1024)),
  status: text('toString(status)'),
  dependencies: json<number[]>(`arrayMap(id -> toFloat64(id), arraySlice(arraySort(dependencies), 1, ${MAX_LINKS}))`),
  pool: text('pool'),
  executionPool: text('execution_pool'),
  exception: text(cut("ifNull(exception, '')", 4096)),
  scheduledUs: micros('schedule_time'),
  enqueuedUs: micros('enqueue_time'),
  startedUs: micros('start_time'),
  finishedUs: micros('finish_time'),
};

export type Job = RowOf<typeof COLUMNS>;

export const JOBS: Select<Job> = { table: 'asynchronous_loader', columns: COLUMNS };

export const isFinished = (job: Job): boolean => job.status !== 'PENDING';

/** One server start, known by when its first job was scheduled. */
export interface Start {
  node: string;
  firstUs: number;
}

const idsOf = ({ node, firstUs }: Start, job: number | 'start') => ({
  traceId: traceIdFrom('start', node, firstUs),
  spanId: spanIdFrom('start', node, firstUs, job),
});

export function jobRecords(job: Job, start: Start, config: SourceConfig): Records {
  const ids = idsOf(start, job.id);
  const error = job.status === 'OK' ? undefined : exceptionText(job.exception, {}, config) || job.status;
  const endUs = job.finishedUs || job.scheduledUs;
  const attributes = {
    'clickhouse.job.id': job.id,
    'clickhouse.job.status': job.status,
    'clickhouse.job.pool': job.pool,
    'clickhouse.job.execution_pool': job.executionPool,
    'clickhouse.job.dependency_wait_us': job.enqueuedUs ? job.enqueuedUs - job.scheduledUs : undefined,
    'clickhouse.job.queue_wait_us': job.enqueuedUs && job.startedUs ? job.startedUs - job.enqueuedUs : undefined,
    'error.type': error && job.status,
  };
  return {
    span: {
      ...ids,
      parentSpanId: idsOf(start, 'start').spanId,
      name: withoutIds(job.name),
      kind: SpanKind.INTERNAL,
      startUs: job.startedUs || endUs,
      endUs,
      attributes: [attributes],
      error,
      events: error === undefined ? undefined : exceptionEvents(endUs, job.status, error),
      links: job.dependencies.map((id) => idsOf(start, id)),
    },
    log:
      error === undefined
        ? undefined
        : {
            ...ids,
            timeUs: endUs,
            severity: ERROR,
            eventName: EVENT,
            body: `${job.name}: ${error}`,
            attributes: [logIdentity(EVENT, `${ids.traceId}-${job.id}`), attributes],
          },
  };
}

/** Only a start schedules these. A statement's jobs are in the foreground, and these two databases always exist. */
const isOfAnyStart = ({ pool, name }: Job) => pool.startsWith('Backg') || / database (?:system|default)$/.test(name);

/** The table also lists the jobs of each later CREATE DATABASE. The start is over at the first pause in the scheduling. */
export function jobsOfStart(jobs: readonly Job[]): Job[] {
  const ordered = jobs.toSorted((a, b) => a.scheduledUs - b.scheduledUs);
  const certain = Math.max(0, ordered.findLastIndex(isOfAnyStart));
  const pause = ordered.findIndex((job, i) => i > certain && job.scheduledUs - ordered[i - 1]!.scheduledUs > PAUSE_US);
  return pause < 0 ? ordered : ordered.slice(0, pause);
}

/** The span over the start's jobs, once they have finished. */
export function startRecords(jobs: readonly Job[], start: Start): Records {
  const failed = jobs.filter(({ status }) => status !== 'OK').length;
  return {
    span: {
      ...idsOf(start, 'start'),
      name: 'server start',
      kind: SpanKind.INTERNAL,
      startUs: start.firstUs,
      endUs: Math.max(start.firstUs, extentOf(jobs, ({ finishedUs }) => finishedUs)[1]),
      attributes: [{ 'clickhouse.jobs': jobs.length }],
      error: failed > 0 ? `${failed} jobs failed or were cancelled` : undefined,
    },
  };
}
