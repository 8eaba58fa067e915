import pLimit from 'p-limit';
import { mayBeOneTable } from '../clickhouse/errors.js';
import type { Ask } from '../clickhouse/together.js';
import { clock } from '../clock.js';
import type { Subject } from '../internal-events/monitor.js';
import { groupBy } from '../lists.js';
import type { Runtime } from '../pipeline/runtime.js';

/** The least that a shared statement may take before its tables are asked one by one. */
const MIN_PATIENCE_MS = 3000;
/** How long a table that is asked alone may take beyond that, once another has answered. */
const GRACE_MS = 2000;
const ALONE_AT_ONCE = 4;

export interface MetricRead {
  table: string;
  /** It goes through the user's tables, so it may be slow. It stays out of the statement that times the CPU. */
  slow?: boolean;
  /** Keeps its own result. It may be run twice, and may finish after the round has ended. */
  run(ask: Ask): Promise<unknown>;
  onFailure?(): void;
}

/** Reads a node's system tables in shared statements. A table that fails or hangs is asked alone until it recovers. */
export class IsolatedReads {
  private readonly apart = new Set<string>();
  /** The tables that are being read, in this round or since an earlier one. */
  private readonly pending = new Set<string>();
  private readonly limit = pLimit(ALONE_AT_ONCE);
  private patienceMs = MIN_PATIENCE_MS;

  constructor(
    private readonly subject: Subject,
    private readonly runtime: Pick<Runtime, 'monitor' | 'stopping' | 'once'>,
  ) {}

  /** Whether every table answered. Throws if the server as a whole cannot be reached. */
  async round(reads: readonly MetricRead[], newStatement: (sharedAs?: string) => Ask): Promise<boolean> {
    const startedAt = clock.now();
    const [quick, slow] = [newStatement('quick metrics'), newStatement('slow metrics')];
    const tables = groupBy(reads, ({ table }) => table);
    // A table that is no longer read, as when its grant was revoked, is no longer a problem.
    for (const table of this.apart) if (!tables.has(table)) this.runtime.monitor.recover({ ...this.subject, table });
    const answered = new Set<string>();
    const awaited: Promise<void>[] = [];
    for (const [table, itsReads] of tables) {
      if (this.pending.has(table)) continue;
      const isSlow = itsReads.some((read) => read.slow);
      const inBackground = isSlow && this.apart.has(table) && !this.runtime.once;
      const reading = this.read(table, itsReads, isSlow ? slow : quick, newStatement).then((ok) => {
        if (ok) answered.add(table);
      });
      if (inBackground) reading.catch(() => {});
      else awaited.push(reading);
    }
    if (awaited.length === 0) return false;

    const timer = new AbortController();
    const deadline = Promise.any(awaited).then(() =>
      clock.sleep(this.patienceMs + GRACE_MS + clock.now() - startedAt, timer.signal),
    );
    await Promise.race([Promise.all(awaited), deadline.catch(() => Promise.all(awaited))]).finally(() => timer.abort());
    const waitedMs = clock.now() - startedAt;
    if (waitedMs > this.patienceMs) {
      for (const table of this.pending)
        this.runtime.monitor.warn(
          { ...this.subject, table },
          `system.${table} is slow to answer, so its metrics are late or missing. The other metrics go on.`,
        );
    }
    return answered.size === tables.size;
  }

  private async read(table: string, reads: MetricRead[], shared: Ask, newStatement: () => Ask): Promise<boolean> {
    const { monitor, stopping } = this.runtime;
    const subject = { ...this.subject, table };
    const run = (ask: Ask) => Promise.all(reads.map((read) => read.run(ask)));
    const alone = () => {
      this.apart.add(table);
      return this.limit(async () => {
        const startedAt = clock.now();
        await run(newStatement());
        if (clock.now() - startedAt < this.patienceMs) this.apart.delete(table);
      });
    };
    this.pending.add(table);
    try {
      await (this.apart.has(table) ? alone() : this.sharedOrAlone(run(shared), alone, reads));
      monitor.recover(subject);
      return true;
    } catch (error) {
      for (const read of reads) read.onFailure?.();
      if (stopping.aborted || !mayBeOneTable(error)) throw error;
      monitor.fail(
        subject,
        `cannot read system.${table}, so its metrics are missing. The others go on. ${error.message}`,
      );
      return false;
    } finally {
      this.pending.delete(table);
    }
  }

  private async sharedOrAlone(
    shared: Promise<unknown>,
    alone: () => Promise<void>,
    reads: MetricRead[],
  ): Promise<void> {
    const startedAt = clock.now();
    const answer = shared.then(
      () => {
        // A server that is slow as a whole must not be sent more statements for it.
        if (!reads[0]!.slow) this.patienceMs = Math.max(MIN_PATIENCE_MS, 2 * (clock.now() - startedAt));
        return true;
      },
      (error: unknown) => (mayBeOneTable(error) ? false : Promise.reject(error)),
    );
    const timer = new AbortController();
    const tooLate = clock.sleep(this.patienceMs, timer.signal).then(() => false);
    if (!(await Promise.race([answer, tooLate]).finally(() => timer.abort()))) await alone();
  }
}
