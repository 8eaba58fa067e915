import { setTimeout as sleep } from 'node:timers/promises';
import { SpanStatusCode, trace } from '@opentelemetry/api';
import pRetry from 'p-retry';
import { Asleep, CODES, hasCode, SourceError } from '../clickhouse/errors.js';
import { messageOf, StateError } from '../errors.js';
import type { Subject } from '../internal-events/monitor.js';
import { DestinationError } from '../export/retry-sender.js';
import { untilBeat } from './poll-interval.js';
import { MAX_BACKOFF_MS, type Runtime } from './runtime.js';

/** In a single run: how long without progress to keep starting attempts, and when to abandon one that hangs. */
const KEEP_TRYING_MS = 10_000;
const GIVE_UP_MS = 17_000;
const ATTEMPTS_WHEN_HELD = 3;

/** Something that is polled. */
export interface Task {
  readonly name: string;
  readonly subject: Subject;
  readonly intervalMs: number;
  /** The time to the next poll, where that can be less than the interval. */
  periodMs?(): number;
  /** When it last got something done. */
  readonly progressAt: number;
  /** Reports its own failures. Throws to have the whole task back off, and returns false if only a part failed. */
  poll(): Promise<boolean>;
}

/** Costs nothing until self-telemetry installs a provider. */
function traced(task: Task, { monitor, stopping }: Runtime): Promise<boolean> {
  const attributes = { 'chtail.source': task.subject.source, 'chtail.destination': task.subject.destination };
  return trace.getTracer('chtail').startActiveSpan(task.name, { attributes }, async (span) => {
    try {
      const complete = await task.poll();
      if (!complete) span.setStatus({ code: SpanStatusCode.ERROR });
      return complete;
    } catch (error) {
      if (error instanceof Asleep) return true;
      span.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
      const reported = error instanceof SourceError || error instanceof DestinationError || error instanceof StateError;
      if (!reported && !stopping.aborted)
        monitor.warn(task.subject, `${task.name} failed unexpectedly: ${messageOf(error)}`);
      throw error;
    } finally {
      span.end();
    }
  });
}

function withBackoff(
  task: Pick<Task, 'subject' | 'intervalMs'>,
  { monitor, stopping }: Runtime,
  attempt: () => Promise<void>,
  mayRetry: (error: Error, attempts: number) => boolean,
): Promise<void> {
  const ceiling = Math.min(MAX_BACKOFF_MS, Math.max(1000, 10 * task.intervalMs));
  return pRetry(attempt, {
    retries: Infinity,
    minTimeout: Math.min(250, task.intervalMs),
    maxTimeout: 0.8 * ceiling,
    randomize: true,
    signal: stopping,
    async shouldRetry({ error, attemptNumber }) {
      if (error instanceof StateError || stopping.aborted || !mayRetry(error, attemptNumber)) return false;
      monitor.count('retries', task.subject);
      // p-retry's own jitter ends where its delay reaches the ceiling.
      const jitter = attemptNumber > 6 ? 0.2 * ceiling * Math.random() : 0;
      await sleep(Math.max(jitter, error instanceof DestinationError ? error.retryAfterMs : 0), undefined, {
        signal: stopping,
      });
      return true;
    },
  });
}

/** Until the agent stops. Rejects only if the agent cannot go on. `onPoll` is told when an attempt starts and ends. */
export async function pollForever(task: Task, runtime: Runtime, onPoll: (running: boolean) => void): Promise<void> {
  const { stopping } = runtime;
  const firstAt = Date.now();
  const attempt = async () => {
    onPoll(true);
    await traced(task, runtime).finally(() => onPoll(false));
  };
  try {
    for (;;) {
      const startedAt = Date.now();
      await withBackoff(task, runtime, attempt, () => true);
      const periodMs = Math.min(task.periodMs?.() ?? Infinity, untilBeat(startedAt - firstAt, task.intervalMs));
      await sleep(Math.max(0, startedAt + periodMs - Date.now()), undefined, { signal: stopping });
    }
  } catch (error) {
    if (!stopping.aborted || error instanceof StateError) throw error;
  }
}

/** Whether it got everything done before it had to give up. */
export async function pollOnce(task: Task, runtime: Runtime): Promise<boolean> {
  const startedAt = Date.now();
  const incomplete = new Error('a part failed');
  let incompleteSince: number | undefined;
  const stalledMs = () => Date.now() - Math.max(startedAt, task.progressAt);
  const attempt = async () => {
    if (await traced(task, runtime)) return;
    incompleteSince ??= Date.now();
    throw incomplete;
  };
  const mayRetry = (error: Error, attempts: number) => {
    // The other parts' progress must not count: a failing read writes log lines, which the next attempt ships.
    if (error === incomplete) return Date.now() - incompleteSince! < KEEP_TRYING_MS;
    const held =
      (error instanceof DestinationError && error.held) ||
      hasCode(error, CODES.badLogin, CODES.noSuchCluster, CODES.notGranted);
    const waitMs = error instanceof DestinationError ? error.retryAfterMs : 0;
    return stalledMs() + waitMs < KEEP_TRYING_MS && !(held && attempts >= ATTEMPTS_WHEN_HELD && stalledMs() > 500);
  };
  let watchdog: NodeJS.Timeout | undefined;
  const abandoned = new Promise<false>((resolve) => {
    watchdog = setInterval(() => {
      if (stalledMs() < GIVE_UP_MS) return;
      const { monitor } = runtime;
      if (!monitor.problems().some(({ subject }) => subject.source === task.subject.source)) {
        monitor.fail(
          task.subject,
          `gave up: the server or the destination has not answered in ${GIVE_UP_MS / 1000} s.`,
        );
      }
      resolve(false);
    }, 200);
  });
  const finished = withBackoff({ subject: task.subject, intervalMs: 200 }, runtime, attempt, mayRetry).then(
    () => true,
    (error: unknown) => (error instanceof StateError ? Promise.reject(error) : runtime.stopping.aborted),
  );
  return Promise.race([finished, abandoned]).finally(() => clearInterval(watchdog));
}
