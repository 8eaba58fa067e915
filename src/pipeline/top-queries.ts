import { hasColumn } from '../clickhouse/node.js';
import { groupBy } from '../lists.js';
import { topQueryLog, topShapes } from '../tables/top-queries.js';
import { minuteOf } from '../tail/types.js';
import { noteOf, sendSummary, type SummaryResult, type SummaryRoute } from './summary.js';

/** They follow the rows, so older ones could be too far behind for a backend that needs its logs in order. */
const DEFAULT_MAX_DISORDER_MS = 3_600_000;
const SHARE_OF_MAX_DISORDER = 0.75;

/** Sends the top queries of each minute that has ended. query_log is known to have no wanted row from `noQueriesFrom` on. */
export async function sendTopQueries(route: SummaryRoute, noQueriesFrom = Infinity): Promise<SummaryResult> {
  const { source, node, state, exporter, monitor } = route;
  const { config, server } = source;
  if (!config.query_log.enabled || !config.metrics.enabled || config.metrics.top_queries === 0) return undefined;
  if (!node.tables.has('query_log')) return undefined;

  const note = noteOf(route, 'top queries');
  const stored = state.note<number>(note);
  const closed = minuteOf(Math.floor(node.now() - config.flush_wait / 1000));
  const backlogSeconds =
    (SHARE_OF_MAX_DISORDER * (exporter.destination.maxDisorderMs ?? DEFAULT_MAX_DISORDER_MS)) / 1000;
  const from = Math.max(
    stored ?? minuteOf(Math.floor(node.now() - config.backfill / 1000)),
    minuteOf(closed - backlogSeconds),
  );
  if (stored !== undefined && stored < Math.min(from, noQueriesFrom)) {
    const subject = { source: source.name, node: node.id, destination: exporter.destination.name };
    monitor.warn(
      subject,
      `${(from - stored) / 60} minutes of top queries are too old to be sent now, and are left out. The queries themselves are not.`,
    );
  }
  if (from >= closed) {
    if (stored === undefined) state.saveNote(note, from);
    return undefined;
  }
  const select = topShapes(hasColumn(node, 'query_log'), source.settingsOf(node), { from, to: closed - 1 }, 'minute');
  const shapes = from >= noQueriesFrom ? [] : await server.ask(node, select);
  shapes.sort(
    (a, b) => a.start - b.start || b.cpuUs - a.cpuUs || b.durationMs - a.durationMs || a.hash.localeCompare(b.hash),
  );
  const minutes = [...groupBy(shapes, ({ start }) => start).values()];
  const records = minutes.flatMap((minute) =>
    minute.map((shape, i) => ({ log: topQueryLog(shape, i + 1, node.id, config) })),
  );
  // The minutes on each side of an upgrade go apart, because a request's records share a version.
  const versionOf = ({ log }: (typeof records)[number]) => source.versions.at(node, log.timeUs);
  for (let first = 0, end; first < records.length; first = end) {
    for (end = first; end < records.length && versionOf(records[end]!) === versionOf(records[first]!);) end++;
    const some = records.slice(first, end);
    const { statuses, failure } = await sendSummary(route, 'top_queries', some, 'logs', some[0]!.log.timeUs);
    if (!failure) continue;
    state.saveNote(note, shapes[first + Math.max(0, statuses.indexOf('deferred'))]!.start);
    return failure;
  }
  state.saveNote(note, closed);
  return undefined;
}
