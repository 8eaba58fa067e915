// The rows and the config with which each release's state is recorded. The states depend on them, so they never change.
import { otlpTo, sourceOf } from '../support/agent.js';
import type { ClickHouse } from '../support/clickhouse.js';
import type { Received } from '../support/otlp.js';
import { lines, parts, predicates, queries } from './rows.js';

/** What a recorded state calls the node and its host, in place of the names that they had. */
export const RECORDED_NODE = 'clickhouse-0:9000';
export const RECORDED_HOST = 'clickhouse-0';

/** The server never flushes by itself, because a row of the present would close every planted minute. */
export const SERVER = { textLogLevel: 'fatal', flushMs: 3_600_000 };

const inEveryTable = (second: number, prefix: string) =>
  [queries, lines, parts, predicates].map((rows) => rows(second, prefix, 2));

/**
 * The rows that appear before each of the three runs, in the hour from the second `start` on. A row's id is a hash of
 * its time, so a recorded state cannot be moved to the present.
 */
export function historyFrom(start: number) {
  const minute = (n: number) => start + 60 * n;
  return {
    /** text_log is read at the level `warning`. The backend refuses the span and the log of `refused0`. */
    first: [
      ...inEveryTable(minute(1), 'closed'),
      queries(minute(2), 'refused', 1),
      ...inEveryTable(minute(50), 'open'),
      queries(minute(50) + 1, 'twin', 1),
      queries(minute(50) + 1, 'twin', 1),
      lines(minute(50) + 1, 'before-edit', 1, { level: "'Information'" }),
    ],
    /** text_log is now read at the level `information`. */
    second: [lines(minute(51), 'after-edit', 1, { level: "'Information'" })],
    /** The backend takes spans, but neither logs nor metrics. */
    third: [queries(minute(52), 'in-flight', 2)],
  };
}

export function configOf(server: ClickHouse, backend: { url: string }, source: object = {}) {
  return {
    sources: [sourceOf(server.url, { late_window: '10m', text_log: { level: 'information' }, ...source })],
    destinations: [otlpTo(backend.url, { temporality: 'delta' })],
  };
}

export async function plant(server: ClickHouse, statements: string[]): Promise<void> {
  for (const statement of statements) await server.quietly(statement);
}

export const nodeOf = (server: ClickHouse) => server.quietly("SELECT concat(hostName(), ':', toString(tcpPort()))");

/** One line for each record of a planted row, with the ids by which a backend knows a repeat. */
export function identitiesOf({ spans, logs }: Pick<Received, 'spans' | 'logs'>): string[] {
  const rowOf = (attributes: Record<string, string>) =>
    attributes['clickhouse.part_name'] ?? attributes['clickhouse.logger'] ?? attributes['clickhouse.query_id'];
  return [
    ...spans
      .filter(({ attributes }) => rowOf(attributes))
      .map(({ attributes, traceId, spanId }) => `${rowOf(attributes)} span ${traceId} ${spanId}`),
    ...logs
      .filter(({ attributes }) => rowOf(attributes))
      .map(({ attributes, event }) => `${rowOf(attributes)} ${event} ${attributes['log.record.uid']}`),
  ].sort();
}
