import { sameStart, type Node } from '../clickhouse/node.js';
import type { Runtime } from '../pipeline/runtime.js';
import type { Source } from '../source/source.js';
import type { Metric } from '../signals/records.js';
import type { NoteKey } from '../state/state.js';
import { firstMark, readTotal, type TotalMark } from './node-total.js';
import { longest, longQueries, readRunningWork, runningWorkMetrics } from './running-work.js';
import { readServerCounters, totalMemoryIn } from './server-counters.js';
import { MUTATIONS, readGauges, STRUCTURE } from './structure.js';
import { newSums, UsageAggregator, type Sums } from './usage-aggregator.js';

interface Stored {
  sums: Sums;
  mark: TotalMark;
  /** The server's start, kept so that it does not waver from one reading to the next. */
  serverStartUs: number;
  fresh?: boolean;
}

/** Samples one node and keeps its sums. */
export class NodeMetrics {
  readonly book: UsageAggregator;
  private readonly stored: Stored;
  private readonly note: NoteKey;
  private structureAt = 0;
  /** The longest that query_log has been seen to trail the clock. */
  private flushLagSeconds = 0;

  constructor(
    private readonly source: Source,
    node: Node,
    private readonly runtime: Runtime,
  ) {
    const { backfill, metrics } = source.config;
    this.note = { source: source.name, node: node.id, name: 'usage' };
    // The split needs a total from the same moment as its rows: the server's start if backfill reaches it, else now.
    const rowsStart = node.now() - backfill / 1000;
    const fromServerStart = node.startedAt >= rowsStart;
    const serverStartUs = Math.floor(node.startedAt) * 1e6;
    this.stored = runtime.state.note<Stored>(this.note) ?? {
      sums: newSums(fromServerStart ? serverStartUs - 1e6 : Math.floor(node.now() * 1e6), Math.floor(rowsStart * 1e6)),
      mark: firstMark(node, fromServerStart),
      serverStartUs,
      fresh: !fromServerStart,
    };
    this.book = new UsageAggregator(this.stored.sums, metrics.max_series);
  }

  save(): void {
    this.runtime.state.saveNote(this.note, this.stored);
  }

  /** Books the running work and the total, and returns the gauges and the server's own counters. */
  async sample(node: Node): Promise<Metric[]> {
    const { source, stored } = this;
    const { server, config } = source;
    const ask = server.askingTogether(node);
    const restarted = !sameStart(stored.mark.startedAt, node.startedAt);
    const startUs = restarted ? Math.floor(node.startedAt) * 1e6 : stored.serverStartUs;
    const askedUs = Math.floor(node.now() * 1e6);
    const [work, { growth, mark }, counters] = await Promise.all([
      readRunningWork(ask, node, source.settingsOf(node)),
      readTotal(ask, node, stored.mark),
      readServerCounters(ask, node, { include: config.metrics.include, startUs, timeUs: askedUs }),
    ]);
    const timeUs = Math.floor(node.now() * 1e6);
    // What running queries have used so far is from before the first total.
    if (stored.fresh) stored.sums.split.startUs = timeUs;
    const oldestMergeUs = timeUs - longest(work.merges) * 1e6;
    this.book.observe({ timeUs, running: longQueries(work), oldestMergeUs, totalGrowth: growth });
    Object.assign(stored, { serverStartUs: startUs, mark, fresh: false });
    this.noticeTotal(node);

    // Apart from the total, because these go through every table, and one table can fail them or hold them up.
    const structureDue = Date.now() - this.structureAt >= config.metrics.structure_interval;
    const sets = structureDue ? [MUTATIONS, ...STRUCTURE] : [MUTATIONS];
    const gauges = await Promise.all(sets.map((set) => readGauges(ask, node, set, config.metrics.max_series, timeUs)));
    if (structureDue) this.structureAt = Date.now();
    return [
      ...runningWorkMetrics(work, totalMemoryIn(counters), timeUs),
      // With the Cloud API these come from its Prometheus endpoint, under the same names.
      ...(source.link.cloud ? [] : counters),
      ...gauges.flat(),
    ];
  }

  /** After the log tables were read to their end, from `readAt` on. `flushedTo` is query_log's newest second. */
  settle(readAt: number, flushedTo: number): void {
    // chtail's own queries keep query_log moving, so its lag shows a flush interval that is shorter than flush_wait.
    // A lull with probes in place of counts looks like a long lag, which errs on the safe side.
    this.flushLagSeconds = Math.max(this.flushLagSeconds, readAt - flushedTo);
    const waitSeconds = Math.min(this.source.config.flush_wait / 1000, this.flushLagSeconds + 1);
    this.book.settle(this.runtime.once ? Math.ceil(readAt * 1e6) : (readAt - waitSeconds) * 1e6);
  }

  report(timeUs: number): Metric[] {
    const metrics = this.book.report(timeUs, this.stored.mark.source);
    this.save();
    return metrics;
  }

  private noticeTotal(node: Node): void {
    const { monitor } = this.runtime;
    const subject = { source: this.source.name, node: node.id };
    const { source } = this.stored.mark;
    if (source) monitor.notice(subject, 'info', `the CPU total comes from ${source}`);
    const missing = ['events', 'processes', 'merges'].filter((table) => !node.tables.has(table));
    const grants = missing.map((table) => `GRANT SELECT ON system.${table} TO ${node.user}`).join('; ');
    if (grants)
      monitor.notice(subject, 'info', `the CPU split lacks running work or \`other\`. To complete it: ${grants}`);
  }
}
