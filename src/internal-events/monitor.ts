import { clock } from '../clock.js';
import type { Config } from '../config/schema.js';
import type { Logger } from './logger.js';
import { USAGE } from './status.js';

const REPEAT_AFTER_MS = 300_000;

/** What a count or a problem is about. The fewer fields, the wider. */
export interface Subject {
  source: string;
  node?: string;
  table?: string;
  destination?: string;
  signal?: string | undefined;
}

export const COUNTERS = {
  rows_read: 'Rows read from the server and offered for delivery, counting each attempt.',
  rows_sent: 'Rows that the destination acknowledged.',
  rows_late: 'Rows that appeared behind the cursor and were still picked up.',
  rows_filtered: 'Rows left out on purpose: by a filter, by sampling, or because chtail caused them.',
  rows_refused: 'Rows that the destination would not take.',
  retries: 'Requests and polls that failed and were tried again.',
  gaps: 'Times that rows may have left a table before they were read.',
  server_drops: 'Log rows, or whole flushes, that the server says it threw away.',
  unlogged_queries: 'Queries that the server counted and that no readable row of query_log stands for.',
  impossible_values: 'Counters that no machine could have produced, and that were left out of the metrics.',
  series_overflows: 'Times that work went to an overflow series, because a metric had `metrics.max_series` series.',
  server_statements: "chtail's own statements that the node has run, as query_log has them.",
  server_cpu_seconds: "CPU time that the node has spent on chtail's own statements, as query_log has it.",
};

export type CounterName = keyof typeof COUNTERS;

export interface Count {
  name: CounterName;
  subject: Subject;
  value: number;
}

export interface Problem {
  subject: Subject;
  message: string;
  /** Milliseconds since the epoch. */
  since: number;
}

const keyOf = ({ source, node, table, destination, signal }: Subject) =>
  JSON.stringify([source, node, table, destination, signal]);

/** Where everything that happens is reported, so that the log, the counters and `status` agree. */
export class Monitor {
  /** Whether rows have got through since the start, or since a reload that found problems open. */
  hasSent = false;
  private readonly counts = new Map<string, Count>();
  private readonly open = new Map<string, Problem>();
  private readonly loggedAt = new Map<string, number>();
  private readonly noticed = new Set<string>();

  constructor(readonly log: Logger) {}

  count(name: CounterName, subject: Subject, by = 1): void {
    if (name === 'rows_sent' && by > 0) this.hasSent = true;
    const key = name + keyOf(subject);
    const count = this.counts.get(key);
    if (count) count.value += by;
    else this.counts.set(key, { name, subject, value: by });
  }

  /** Something that lasts until `recover`. */
  fail(subject: Subject, message: string): void {
    const key = keyOf(subject);
    this.open.set(key, { subject, message, since: this.open.get(key)?.since ?? clock.wall() });
    this.throttled('error', subject, message);
  }

  recover(subject: Subject): void {
    const key = keyOf(subject);
    const problem = this.open.get(key);
    if (!problem) return;
    this.open.delete(key);
    this.log.info(subject, `recovered after ${Math.round((clock.wall() - problem.since) / 1000)} s`);
    for (const logged of this.loggedAt.keys()) if (logged.startsWith(`error${key}`)) this.loggedAt.delete(logged);
  }

  /** Ends a problem without saying that it was mended. */
  withdraw(subject: Subject): void {
    this.open.delete(keyOf(subject));
  }

  /** Something that has happened, and may again. */
  warn(subject: Subject, message: string): void {
    this.throttled('warn', subject, message);
  }

  /** A standing condition that is no failure: logged when it begins to hold, and not again. */
  notice(subject: Subject, level: 'info' | 'warn', message: string, holds = true): void {
    const key = keyOf(subject) + message;
    if (!holds) this.noticed.delete(key);
    else if (!this.noticed.has(key)) {
      this.noticed.add(key);
      this.log[level](subject, message);
    }
  }

  forgetNode(source: string, node: string): void {
    for (const map of [this.counts, this.open]) {
      for (const [key, { subject }] of map) if (subject.source === source && subject.node === node) map.delete(key);
    }
  }

  /** For a reload. The new agent reports what is still wrong, and the counts of what is still configured go on. */
  startOver({ sources, destinations }: Config): void {
    if (this.open.size > 0) this.hasSent = false;
    for (const reported of [this.open, this.loggedAt, this.noticed]) reported.clear();
    const has = (items: { name: string }[], name: string) => items.some((item) => item.name === name);
    for (const [key, { subject }] of this.counts) {
      const { source, destination = USAGE } = subject;
      if (!has(sources, source) || (destination !== USAGE && !has(destinations, destination))) this.counts.delete(key);
    }
  }

  counters(): Count[] {
    return [...this.counts.values()];
  }

  total(name: CounterName): number {
    return this.counters().reduce((sum, count) => sum + (count.name === name ? count.value : 0), 0);
  }

  problems(): Problem[] {
    return [...this.open.values()];
  }

  /** Messages that start alike, numbers aside, are repeats. */
  private throttled(level: 'warn' | 'error', subject: Subject, message: string): void {
    const now = clock.now();
    for (const [key, at] of this.loggedAt) if (now - at > REPEAT_AFTER_MS) this.loggedAt.delete(key);
    const key = level + keyOf(subject) + message.replace(/\d{4,}|^\d+/g, '').slice(0, 120);
    if (this.loggedAt.has(key)) return;
    this.loggedAt.set(key, now);
    this.log[level](subject, message);
  }
}
