import { text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import type { Select } from '../clickhouse/select.js';
import { between } from '../clickhouse/sql.js';
import { nearest } from '../config/nearest.js';
import type { Source } from '../source/source.js';
import type { Finding } from './finding.js';

// A name in the config that is nobody's name on the server causes no error. It just has no effect.

const LOOK_BACK_SECONDS = 3600;

async function namesIn(source: Source, node: Node, select: Select<{ name: string }>): Promise<string[]> {
  return (await source.server.ask(node, select)).map(({ name }) => name);
}

/**
 * Undefined where they cannot be known. system.events hides an event that is still 0 unless a setting is changed, which
 * a read-only login cannot do. But metric_log has a column for every event of the version that last wrote to it.
 */
async function eventsOf(source: Source, node: Node): Promise<string[] | undefined> {
  if (!node.tables.get('metric_log')?.members.has('metric_log')) return undefined;
  const [isLive, events] = await Promise.all([
    // The start is known only to a second or two.
    source.server.hasRow(node, { table: 'metric_log', where: between(Math.ceil(node.startedAt) + 2) }),
    namesIn(source, node, {
      table: 'columns',
      columns: { name: text("replaceOne(name, 'ProfileEvent_', '')") },
      where: "database = 'system' AND table = 'metric_log' AND startsWith(name, 'ProfileEvent_')",
    }),
  ]);
  // A login that is granted only some columns sees only those, and so may a table of someone's own design.
  const counted = node.tables.has('events')
    ? await namesIn(source, node, { table: 'events', columns: { name: text('event') } })
    : [];
  return isLive && events.length > 0 && counted.every((event) => events.includes(event)) ? events : undefined;
}

export async function checkProfileEvents(source: Source, node: Node): Promise<Finding[]> {
  const { enabled, profile_events, extra_profile_events } = source.config.query_log;
  const known = enabled && (await eventsOf(source, node));
  if (!known) return [];
  return profile_events
    .filter((event) => !known.includes(event))
    .map((event) => {
      const key = extra_profile_events.includes(event) ? 'extra_profile_events' : 'profile_events';
      const meant = nearest(event, known);
      return {
        level: 'warn',
        text: `query_log.${key} has ${event}, which is no event of ClickHouse ${node.version}, so it is never sent`,
        fix: meant
          ? `Did you mean ${meant}?`
          : 'Remove it, or pick one from: SELECT event FROM system.events SETTINGS system_events_show_zero_values = 1',
      };
    });
}

/** Nothing lists all the names that a filter could meet, so this only points out one that is close to a name in use. */
export async function checkFilters(source: Source, nodes: Node[]): Promise<Finding[]> {
  const { query_log, text_log } = source.config;
  const filters = [
    { key: 'query_log.exclude_users', names: query_log.exclude_users, table: 'query_log', column: 'initial_user' },
    { key: 'query_log.exclude_databases', names: query_log.exclude_databases, table: 'databases', column: 'name' },
    {
      key: 'query_log.exclude_query_kinds',
      names: query_log.exclude_query_kinds.map((kind) => kind.toLowerCase()),
      table: 'query_log',
      column: 'lower(query_kind)',
    },
    { key: 'text_log.exclude_loggers', names: text_log.exclude_loggers, table: 'text_log', column: 'logger_name' },
  ];
  const findings: Finding[] = [];
  for (const { key, names, table, column } of filters.filter((filter) => filter.names.length > 0)) {
    const isLog = table.endsWith('_log');
    const asked = nodes
      .filter((node) => !isLog || node.tables.has(table))
      .map((node) =>
        namesIn(source, node, {
          table,
          columns: { name: text(column) },
          where: `${column} != ''${isLog ? ` AND ${between(Math.floor(node.now()) - LOOK_BACK_SECONDS)}` : ''}`,
          rest: 'GROUP BY r_name',
        }),
      );
    const seen = (await Promise.all(asked)).flat();
    const unfiltered = seen.filter((name) => !names.includes(name));
    for (const name of names.filter((each) => !seen.includes(each))) {
      const meant = nearest(name, unfiltered);
      if (meant)
        findings.push({
          level: 'note',
          text: `${key} has ${name}, which was not seen on the server. It does not leave out ${meant}, which was`,
        });
    }
  }
  return findings;
}
