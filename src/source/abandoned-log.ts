import { number, text } from '../clickhouse/columns.js';
import { logsEveryQuery } from '../clickhouse/login-settings.js';
import { between, list, literal } from '../clickhouse/sql.js';
import type { ShippedTable } from '../tables/index.js';
import { TEXT_LOG_LEVELS } from '../tables/text-log.js';
import type { Diagnosis } from './diagnosis.js';
import { isTable, UNDECIDED, type Finding, type Inspection } from './inspection.js';
import { countFailedFlushes, fullDisk } from './storage-inspection.js';

// A log table that the server no longer writes looks like a quiet one, unless something else shows that it is owed a row.

const LAST_ROWS_SECONDS = 10;
/** The server counts its log lines in these events. Each has the place of its level in TEXT_LOG_LEVELS, from 1. */
const LEVEL_OF_EVENT: Record<string, number> = { LogError: 3, LogWarning: 4, LogInfo: 6, LogDebug: 7, LogTrace: 8 };

/** How the comment starts that the server gives each of these logs, under whatever name it creates it. */
const COMMENTS: Record<string, string> = {
  query_log: 'Contains information about executed queries',
  // The comment of backup_log has the same first three words.
  text_log: 'Contains logging entries which',
  part_log: 'This table contains information about events that occurred with data parts',
};

/** Another table that the server made for this log, and has written to since it started. */
async function otherLiveTable(
  { ask, node }: Inspection,
  { name }: ShippedTable,
  isIdle: boolean,
): Promise<string | undefined> {
  const fullName = "concat(database, '.', name)";
  const alike = await ask({
    table: 'tables',
    columns: { name: text(fullName) },
    where: `engine LIKE '%MergeTree' AND NOT match(${fullName}, '^system[.]${name}(_[0-9]+)?$')
      AND NOT match(name, '_log_[0-9]+$') AND startsWith(comment, ${literal(COMMENTS[name]!)})`,
  });
  if (alike.length === 0 || !node.tables.has('parts')) return isIdle ? alike[0]?.name : undefined;
  const [written] = await ask({
    table: 'parts',
    columns: { name: text("concat(database, '.', table)") },
    where: `concat(database, '.', table) IN ${list(alike.map((each) => each.name))} AND modification_time >= toDateTime(${Math.floor(node.startedAt)})`,
    rest: 'LIMIT 1',
  });
  return written?.name;
}

async function isWrittenSinceStart({ ask, node }: Inspection, name: string): Promise<boolean> {
  // A new config takes a restart, so a table that this run of the server created or wrote to is in use.
  const second = Math.floor(node.startedAt);
  const hasRow = async (where: string) =>
    (await ask({ table: name, columns: { found: number('1') }, where, rest: 'LIMIT 1' })).length > 0;
  const [[{ createdAt = 0 } = {}], isWritten] = await Promise.all([
    ask({
      table: 'tables',
      columns: { createdAt: number('toUnixTimestamp(metadata_modification_time)') },
      where: `${isTable(name)} AND engine = 'MergeTree'`,
    }),
    hasRow(
      `${between(second)} AND toUnixTimestamp64Micro(event_time_microseconds) >= ${Math.floor(node.startedAt * 1e6)}`,
    ),
  ]);
  if (isWritten || createdAt >= second) return true;
  // The start may be a second earlier than it seems. A table that the run before made just then has that run's last rows.
  return createdAt === second - 1 && !(await hasRow(between(second - LAST_ROWS_SECONDS)));
}

/** Why a table that has no row since the server started should have one. */
type Owed = Pick<Diagnosis, 'level'> & { although: string };

/** Only the levels count that chtail sends and that the table has had, because its section may leave out the others. */
async function linesOwed({ ask, node, config }: Inspection): Promise<Owed | undefined> {
  if (!node.tables.has('events')) return undefined;
  const wanted = TEXT_LOG_LEVELS.indexOf(config.text_log.level) + 1;
  const events = Object.keys(LEVEL_OF_EVENT).filter((event) => LEVEL_OF_EVENT[event]! <= wanted);
  if (events.length === 0) return undefined;
  const counted = await ask({
    table: 'events',
    columns: { event: text('event') },
    where: `event IN ${list(events)} AND value > 0`,
  });
  if (counted.length === 0) return undefined;
  const level = Math.min(...counted.map(({ event }) => LEVEL_OF_EVENT[event]!));
  const had = await ask({
    table: 'text_log',
    columns: { found: number('1') },
    where: `toInt8(level) >= ${level}`,
    rest: 'LIMIT 1',
  });
  if (had.length === 0) return undefined;
  // The start may be a second earlier than it seems, and the lines that were counted may be those of the start-up.
  const ofStart = await ask({
    table: 'text_log',
    columns: { found: number('1') },
    where: `${between(Math.floor(node.startedAt) - 1)} AND toUnixTimestamp64Micro(event_time_microseconds) >= ${Math.floor((node.startedAt - 1) * 1e6)}`,
    rest: 'LIMIT 1',
  });
  if (ofStart.length > 0) return undefined;
  // The section may also have been set to a higher level on purpose, which errors would pass.
  return {
    level: level === LEVEL_OF_EVENT['LogError'] ? 'fail' : 'warn',
    although: `although it has logged lines at the level ${TEXT_LOG_LEVELS[level - 1]}`,
  };
}

async function partsOwed({ ask, node }: Inspection): Promise<Owed | undefined> {
  if (!node.tables.has('parts')) return undefined;
  const written = await ask({
    table: 'parts',
    columns: { found: number('1') },
    // The start is known only to a second, so the row of an earlier part may seem to be from before it.
    where: `database != 'system' AND active AND modification_time > toDateTime(${Math.ceil(node.startedAt)})`,
    rest: 'LIMIT 1',
  });
  return written.length > 0 ? { level: 'fail', although: 'although it has written parts' } : undefined;
}

/** Rows with older times may have been inserted since the start, as when a backup is put back after a truncation. */
async function hasNewPart({ ask, node }: Inspection, name: string): Promise<boolean> {
  if (!node.tables.has('parts')) return false;
  const inserted = await ask({
    table: 'parts',
    columns: { found: number('1') },
    where: `${isTable(name, 'table')} AND level = 0 AND modification_time >= toDateTime(${Math.floor(node.startedAt)})`,
    rest: 'LIMIT 1',
  });
  return inserted.length > 0;
}

/** A table stays behind when its section is removed from the server's config, or names another table. */
export async function abandoned(inspection: Inspection, table: ShippedTable): Promise<Finding> {
  const { ask, node, ownQueriesAreDue } = inspection;
  const { name } = table;
  const exists = node.tables.has(name);
  if (!Object.hasOwn(COMMENTS, name) || (exists && (await isWrittenSinceStart(inspection, name)))) return undefined;

  const hasOwnQueries = exists && table.relation === 'is a query' && logsEveryQuery(node.settings);
  // An archive made by CREATE TABLE ... AS has the log's comment too, so chtail's own rows are awaited before any verdict.
  if (hasOwnQueries && !ownQueriesAreDue) return UNDECIDED;
  const other = await otherLiveTable(inspection, table, !exists || hasOwnQueries);
  const section = `<${name}> section of the server's config`;
  if (other) {
    const text = `the server writes this log to ${other}, and chtail reads only system.${name}`;
    return {
      level: 'fail',
      table: name,
      text,
      fix: `In the ${section}, set <database>system</database> and <table>${name}</table>, and restart it.`,
    };
  }
  if (!exists) return undefined;
  const hasRows = node.tables.get(name)!.rows > 0;
  // An empty table may just have been truncated.
  let owed: Owed | undefined = { level: hasRows ? 'fail' : 'warn', although: "not even of chtail's own queries" };
  if (!hasOwnQueries) {
    owed =
      hasRows && name !== 'query_log' ? await (name === 'text_log' ? linesOwed : partsOwed)(inspection) : undefined;
    if (!owed || (await hasNewPart(inspection, name))) return undefined;
    if (!inspection.isOverdue(name)) return UNDECIDED;
  }

  const [isFull, failedFlushes] = await Promise.all([fullDisk(ask, node), countFailedFlushes(ask, node)]);
  // A full disk has a diagnosis of its own.
  if (isFull) return undefined;
  return {
    level: owed.level,
    table: name,
    text: `the server no longer writes to system.${name}: it has no row since the server started, ${owed.although}`,
    fix:
      failedFlushes > 0
        ? `${failedFlushes} flushes of its log tables have failed. Its log file has the reason, under "Failed to flush system log".`
        : `If the ${section} is gone, put it back, with <table>${name}</table>, and restart it. If it is there, look in the server's log file for "Failed to flush system log". If it only flushes seldom, raise \`flush_wait\`.`,
  };
}
