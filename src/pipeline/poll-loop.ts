import { SpanStatusCode, trace } from '@opentelemetry/api';
import { Asleep, CODES, hasCode, SourceError } from '../clickhouse/errors.js';
import { clock } from '../clock.js';
import { messageOf, StateError } from '../errors.js';
import { Backoff, MAX_BACKOFF_MS } from '../export/backoff.js';
import type { Subject } from '../internal-events/monitor.js';
import { untilBeat } from './beat.js';
import { backoffStepMs, type Runtime } from './runtime.js';

/** However short the interval is, a source that is down is tried again after at most ten of these. */
const LEAST_STEP_MS = 100;
/** However long the interval is, a source that is down is tried again after at most ten of these. */
const LONGEST_STEP_MS = MAX_BACKOFF_MS / 10;

/** Something that is polled. */
export interface Task {
  readonly name: string;
  readonly subject: Subject;
  readonly intervalMs: number;
  /** When it last got something done. */
  readonly progressAt: number;
  /** Reports its own failures. Throws if its source failed, and returns false if only a part did. */
  poll(): Promise<boolean>;
  /** The backoffs of the parts that are failing, where they have their own. */
  backoffs?(): Backoff[];
}

interface PollResult {
  complete: boolean;
  /** Set if the whole task failed. */
  thrown?: { error: unknown };
}

/** The span costs nothing until self-telemetry installs a provider. Rejects only if the agent cannot go on. */
function pollTraced(task: Task, { monitor, stopping }: Runtime): Promise<PollResult> {
  const attributes = { 'chtail.source': task.subject.source, 'chtail.destination': task.subject.destination };
  return trace.getTracer('chtail').startActiveSpan(task.name, { attributes }, async (span) => {
    try {
      const complete = await task.poll();
      if (!complete) span.setStatus({ code: SpanStatusCode.ERROR });
      return { complete };
    } catch (error) {
      if (error instanceof Asleep) return { complete: true };
      span.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
      if (error instanceof StateError) throw error;
      if (!stopping.aborted) {
        monitor.count('retries', task.subject);
        if (!(error instanceof SourceError))
          monitor.warn(task.subject, `${task.name} failed unexpectedly: ${messageOf(error)}`);
      }
      return { complete: false, thrown: { error } };
    } finally {
      span.end();
    }
  });
}

/** Returns early when the agent stops. */
const sleepUntil = (time: number, { stopping }: Runtime): Promise<void> =>
  clock.sleep(Math.max(0, time - clock.now()) + 1, stopping);

/**
 * Until the agent stops. `onPoll` is told when a poll starts and ends. `firstAt` must be the same for all tasks, because
 * one that polls even a few milliseconds after the others shares no statement with them.
 */
export async function pollForever(
  task: Task,
  runtime: Runtime,
  firstAt: number,
  onPoll: (running: boolean) => void,
): Promise<void> {
  const backoff = new Backoff(Math.max(LEAST_STEP_MS, Math.min(LONGEST_STEP_MS, task.intervalMs)));
  while (!runtime.stopping.aborted) {
    const startedAt = clock.now();
    onPoll(true);
    const { complete, thrown } = await pollTraced(task, runtime).finally(() => onPoll(false));
    if (thrown) backoff.fail({ startedAt });
    else backoff.reset();
    const periods = [untilBeat(startedAt - firstAt, task.intervalMs)];
    if (!complete && task.backoffs?.().length) periods.push(MAX_BACKOFF_MS);
    await sleepUntil(thrown ? backoff.until : startedAt + Math.min(...periods), runtime);
  }
}

/**
 * Whether it got everything done. It tries again for as long as something that fails is worth waiting for. It needs no
 * deadline of its own, because every request has one.
 */
export async function pollOnce(task: Task, runtime: Runtime): Promise<boolean> {
  const own = new Backoff(backoffStepMs(runtime, task.intervalMs));
  while (!runtime.stopping.aborted) {
    const startedAt = clock.now();
    const { complete, thrown } = await pollTraced(task, runtime);
    if (complete) return true;
    const parts = thrown ? [] : (task.backoffs?.() ?? []);
    if (parts.length === 0) {
      // A source that fails after rows have got through is given the full time again.
      if (thrown && task.progressAt > startedAt) own.reset();
      // The time in which a long poll was getting rows through was no failure.
      own.fail({
        startedAt: Math.max(startedAt, task.progressAt),
        needsFix: hasCode(thrown?.error, CODES.badLogin, CODES.noSuchCluster, CODES.notGranted),
      });
    }
    const hopeful = (parts.length > 0 ? parts : [own]).filter(({ isWorthWaitingFor }) => isWorthWaitingFor);
    if (hopeful.length === 0) return false;
    // A part that is due already was passed over because another one holds it, so it sets no time.
    const times = hopeful.map(({ until }) => until).filter((until) => until > startedAt);
    if (times.length === 0) return false;
    await sleepUntil(Math.min(...times), runtime);
  }
  return false;
}
