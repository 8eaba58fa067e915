import { sameStart } from '../clickhouse/node.js';
import { extentOf } from '../lists.js';
import type { RowSignal } from '../state/stream-key.js';
import { isFinished, jobRecords, JOBS, jobsOfStart, startRecords, type Job } from '../tables/asynchronous-loader.js';
import { noteOf, sendSummary, type SummaryResult, type SummaryRoute } from './summary.js';

const TABLE = 'asynchronous_loader';

interface StartProgress {
  startedAt: number;
  firstUs: number;
  sent: number[];
  complete: boolean;
  /** The logs have a note of their own. In state format 1, the one note stood for both signals. */
  spansOnly?: boolean;
}

const NOTE_NAMES = { traces: 'start', logs: 'start logs' };

function progressOf(route: SummaryRoute, signal: RowSignal): StartProgress | undefined {
  const [own, ofSpans] = [signal, 'traces' as const].map((each) =>
    route.state.note<StartProgress>(noteOf(route, NOTE_NAMES[each])),
  );
  return own ?? (ofSpans?.spansOnly ? undefined : ofSpans);
}

/** Sends the jobs of the server's start once, each as it finishes. */
export async function sendStartupTrace(route: SummaryRoute, signals: readonly RowSignal[]): Promise<SummaryResult> {
  const { source, node, exporter } = route;
  if (!source.config.asynchronous_loader.enabled || !node.tables.has(TABLE)) return undefined;
  if ((node.now() - node.startedAt) * 1000 > (exporter.destination.maxAgeMs?.traces ?? Infinity)) return undefined;
  const due = signals
    .map((signal) => ({ signal, stored: progressOf(route, signal) }))
    .filter(({ stored }) => !(stored?.complete && sameStart(stored.startedAt, node.startedAt)));
  if (due.length === 0) return undefined;

  const jobs = jobsOfStart(await source.server.ask(node, JOBS));
  let failure: SummaryResult;
  for (const { signal, stored } of due) failure = (await sendJobs(route, jobs, signal, stored)) ?? failure;
  return failure;
}

async function sendJobs(
  route: SummaryRoute,
  jobs: Job[],
  signal: RowSignal,
  stored: StartProgress | undefined,
): Promise<SummaryResult> {
  const { source, node, state } = route;
  const [earliestUs] = extentOf(jobs, ({ scheduledUs }) => scheduledUs);
  // The first job may since have been removed, and a stepped clock moves the computed start.
  const same =
    stored && (sameStart(stored.startedAt, node.startedAt) || stored.firstUs === earliestUs) ? stored : undefined;
  const start = { node: node.id, firstUs: same?.firstUs ?? earliestUs };
  const sent = new Set(same?.sent);
  const allFinished = jobs.every(isFinished);
  const fresh = jobs.filter((job) => isFinished(job) && !sent.has(job.id));
  const records = fresh.map((job) => jobRecords(job, start, source.config));
  if (allFinished && jobs.length > 0) records.push(startRecords(jobs, start));
  if (records.length === 0 && !allFinished) return undefined;

  const { statuses, failure } = await sendSummary(route, TABLE, same?.complete ? [] : records, signal);
  const complete = allFinished && !failure;
  const progress: StartProgress = {
    startedAt: node.startedAt,
    firstUs: start.firstUs,
    sent: complete ? [] : [...sent, ...fresh.filter((_, i) => statuses[i] !== 'deferred').map(({ id }) => id)],
    complete,
    spansOnly: true,
  };
  state.saveNote(noteOf(route, NOTE_NAMES[signal]), progress);
  return failure;
}
