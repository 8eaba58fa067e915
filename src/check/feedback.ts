import { text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import { isOwn } from '../clickhouse/own.js';
import { between, literal } from '../clickhouse/sql.js';
import type { DestinationConfig, SourceConfig } from '../config/schema.js';
import { backendOf } from '../destinations/index.js';
import { messageOf } from '../errors.js';
import { groupBy } from '../lists.js';
import type { Source } from '../source/source.js';
import type { Finding } from './finding.js';

/** The tables of the Collector's ClickHouse exporter, which ClickStack uses too, and those of SigNoz. */
const TELEMETRY_TABLE = literal(String.raw`\.otel_(logs|traces)$|^signoz_(logs|traces)\.`);
const LOOK_BACK_SECONDS = 3600;

const FLUSH = 'AsyncInsertFlush';

/** A database that holds telemetry, with the user and the kind of a recent insert into it. Both are empty if none is known. */
interface Store {
  database: string;
  user: string;
  kind: string;
}

async function storesOn(source: Source, node: Node): Promise<Store[]> {
  const { ownUsers, destinationDatabases } = source.settingsOf(node);
  const rest = 'GROUP BY r_database, r_user, r_kind ORDER BY r_database, r_user LIMIT 100';
  const present = await source.server.ask(node, {
    table: 'tables',
    columns: { database: text('database'), user: text("''"), kind: text("''") },
    where: `match(concat(database, '.', name), ${TELEMETRY_TABLE})`,
    rest,
  });
  const table = `arrayFirst(name -> match(name, ${TELEMETRY_TABLE}), tables)`;
  const written = !node.tables.has('query_log')
    ? []
    : await source.server.ask(node, {
        table: 'query_log',
        columns: {
          database: text(`splitByChar('.', ${table})[1]`),
          user: text("if(initial_user = '', user, initial_user)"),
          kind: text('query_kind'),
        },
        where: `${between(Math.floor(node.now()) - LOOK_BACK_SECONDS)} AND query_kind IN ('Insert', '${FLUSH}') AND ${table} != '' AND NOT ${isOwn(ownUsers)}`,
        rest,
      });
  // chtail leaves out its own writes to the tables of a `clickhouse` destination.
  return [...present.filter(({ database }) => !destinationDatabases.includes(database)), ...written];
}

function isExcluded({ user, kind }: Store, { query_log, exclude_internal_users }: SourceConfig): boolean {
  return (
    query_log.exclude_users.includes(user) ||
    (exclude_internal_users === true && user === '') ||
    query_log.exclude_query_kinds.some((excluded) => excluded.toLowerCase() === kind.toLowerCase())
  );
}

/** ClickStack's tables are in `default`, where they are seldom alone, so there the writer is left out and not the database. */
function adviceFor(database: string, users: string[], kinds: string[]): string {
  if (database !== 'default') return `add ${database} to query_log.exclude_databases`;
  const steps = [
    kinds.some((kind) => kind !== FLUSH) &&
      `add ${users.join(', ') || "the backend's user"} to query_log.exclude_users (give the backend a user of its own if it has none)`,
    // The flush of asynchronous inserts is logged without a user.
    kinds.some((kind) => kind !== 'Insert') && `add ${FLUSH} to query_log.exclude_query_kinds`,
  ];
  return steps.filter(Boolean).join(', and ');
}

function warning(source: Source, database: string, shipped: Store[], destinations: string[]): Finding {
  const users = [...new Set(shipped.map(({ user }) => user).filter(Boolean))];
  const advice = adviceFor(
    database,
    users,
    shipped.map(({ kind }) => kind),
  );
  const by = users.length > 0 ? `, written by ${users.join(', ')}` : '';
  return {
    level: 'warn',
    text: `the server of source ${source.name} stores telemetry in the database ${database}${by}`,
    fix: `If destination ${destinations.join(' or ')} stores there, each export logs an INSERT, which causes the next export.\nIn that source, ${advice}.`,
  };
}

/** Warns where a backend may store what it is sent in the server that is being read. */
export async function checkFeedback(source: Source, destinations: DestinationConfig[]): Promise<Finding[]> {
  const { query_log, part_log } = source.config;
  const suspects = destinations
    .filter((each) => backendOf(each).mayStoreInClickHouse && each.signals.some((signal) => signal !== 'metrics'))
    .map(({ name }) => name);
  if (suspects.length === 0 || !(query_log.enabled || part_log.enabled)) return [];

  const stores: Store[] = [];
  try {
    for (const node of source.nodes) stores.push(...(await storesOn(source, node)));
  } catch (error) {
    const unknown = `cannot tell whether a backend stores into the server of source ${source.name}`;
    return [{ level: 'warn', text: `${unknown}: ${messageOf(error)}` }];
  }
  return [...groupBy(stores, ({ database }) => database)].flatMap(([database, found]) => {
    const inserts = found.filter(({ kind }) => kind !== '');
    // Until the backend has written, only the database is known.
    const shipped = inserts.length > 0 ? inserts.filter((insert) => !isExcluded(insert, source.config)) : found;
    if (shipped.length === 0 || query_log.exclude_databases.includes(database)) return [];
    return [warning(source, database, shipped, suspects)];
  });
}
