import { hasColumn, sameStart, type Node } from '../clickhouse/node.js';
import { extentOf, groupBy } from '../lists.js';
import type { NoteKey, State } from '../state/state.js';
import { isFinished, jobRecords, JOBS, startRecords } from '../tables/asynchronous-loader.js';
import { topQueryLog, topShapes } from '../tables/top-queries.js';
import { minuteOf } from '../tail/types.js';
import type { Exporter } from '../export/exporter.js';
import type { Source } from '../source/source.js';

/** They follow the rows, and Loki refuses an entry an hour behind its stream's newest. */
const MAX_TOP_QUERY_BACKLOG_SECONDS = 45 * 60;

interface StartProgress {
  startedAt: number;
  firstUs: number;
  sent: number[];
  complete: boolean;
}

/** Records that are made from many rows, or from a table that is no log. Each is sent once to a destination. */
export class Reports {
  constructor(
    private readonly source: Source,
    private readonly exporter: Exporter,
    private readonly state: State,
  ) {}

  /** query_log is known to have no wanted row from the second `noQueriesFrom` on. */
  async send(node: Node, noQueriesFrom = Infinity): Promise<void> {
    const { asynchronous_loader, query_log, metrics } = this.source.config;
    if (asynchronous_loader.enabled && node.tables.has('asynchronous_loader')) await this.sendStart(node);
    const wanted = query_log.enabled && metrics.enabled && metrics.top_queries > 0;
    if (wanted && node.tables.has('query_log') && this.destination.signals.includes('logs'))
      await this.sendTopQueries(node, noQueriesFrom);
  }

  private get destination() {
    return this.exporter.sender.destination;
  }

  private noteOf(node: Node, name: string): NoteKey {
    return { source: this.source.name, node: node.id, name: `${name} ${this.destination.name}` };
  }

  private async sendStart(node: Node): Promise<void> {
    const note = this.noteOf(node, 'start');
    const stored = this.state.note<StartProgress>(note);
    if (stored?.complete && sameStart(stored.startedAt, node.startedAt)) return;
    if ((node.now() - node.startedAt) * 1000 > (this.destination.maxAgeMs?.traces ?? Infinity)) return;

    const jobs = await this.source.server.ask(node, JOBS);
    const [earliestUs] = extentOf(jobs, ({ scheduledUs }) => scheduledUs);
    // The first job may since have been removed, and a stepped clock moves the computed start.
    const same =
      stored && (sameStart(stored.startedAt, node.startedAt) || stored.firstUs === earliestUs) ? stored : undefined;
    const start = { node: node.id, firstUs: same?.firstUs ?? earliestUs };
    const sent = new Set(same?.sent);
    const finished = jobs.filter(isFinished);
    const complete = finished.length === jobs.length;
    const records = finished.filter(({ id }) => !sent.has(id)).map((job) => jobRecords(job, start, this.source.config));
    if (complete && jobs.length > 0) records.push(startRecords(jobs, start));
    if (records.length === 0 && !complete) return;
    if (!same?.complete) await this.exporter.sendLoose(this.source.resourceOf(node), records);
    this.state.saveNote(note, {
      startedAt: node.startedAt,
      firstUs: start.firstUs,
      sent: complete ? [] : finished.map(({ id }) => id),
      complete,
    });
  }

  private async sendTopQueries(node: Node, noQueriesFrom: number): Promise<void> {
    const { config, server } = this.source;
    const note = this.noteOf(node, 'top queries');
    const closed = minuteOf(Math.floor(node.now() - config.flush_wait / 1000));
    const first = this.state.note<number>(note) ?? minuteOf(Math.floor(node.now() - config.backfill / 1000));
    const from = Math.max(first, closed - MAX_TOP_QUERY_BACKLOG_SECONDS);
    if (from >= closed) {
      if (this.state.note(note) === undefined) this.state.saveNote(note, from);
      return;
    }
    if (from >= noQueriesFrom) return this.state.saveNote(note, closed);
    const shapes = await server.ask(
      node,
      topShapes(hasColumn(node, 'query_log'), this.source.settingsOf(node), { from, to: closed - 1 }, 'minute'),
    );
    shapes.sort(
      (a, b) => a.start - b.start || b.cpuUs - a.cpuUs || b.durationMs - a.durationMs || a.hash.localeCompare(b.hash),
    );
    const minutes = [...groupBy(shapes, ({ start }) => start).values()];
    const records = minutes.flatMap((minute) =>
      minute.map((shape, i) => ({ log: topQueryLog(shape, i + 1, node.id, config) })),
    );
    await this.exporter.sendLoose(this.source.resourceOf(node), records);
    this.state.saveNote(note, closed);
  }
}
