import { text } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import { isOwn } from '../clickhouse/own.js';
import { between, literal } from '../clickhouse/sql.js';
import type { DestinationConfig } from '../config/schema.js';
import { backendOf } from '../destinations/index.js';
import { messageOf } from '../errors.js';
import { groupBy } from '../lists.js';
import type { Source } from '../source/source.js';
import type { Finding } from './finding.js';

/** The tables of the Collector's ClickHouse exporter, which ClickStack uses too, and those of SigNoz. */
const TELEMETRY_TABLE = literal(String.raw`\.otel_(logs|traces)$|^signoz_(logs|traces)\.`);
const LOOK_BACK_SECONDS = 3600;

/** A database that holds telemetry, and a user who has lately inserted into it. The user is empty if none is known. */
interface Store {
  database: string;
  user: string;
}

async function storesOn(source: Source, node: Node): Promise<Store[]> {
  const { ownUsers, destinationDatabases } = source.settingsOf(node);
  const rest = 'GROUP BY r_database, r_user ORDER BY r_database, r_user LIMIT 100';
  const present = await source.server.ask(node, {
    table: 'tables',
    columns: { database: text('database'), user: text("''") },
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
        },
        where: `${between(Math.floor(node.now()) - LOOK_BACK_SECONDS)} AND query_kind = 'Insert' AND ${table} != '' AND NOT ${isOwn(ownUsers)}`,
        rest,
      });
  // chtail leaves out its own writes to the tables of a `clickhouse` destination.
  return [...present.filter(({ database }) => !destinationDatabases.includes(database)), ...written];
}

function warning(source: Source, database: string, users: string[], destinations: string[]): Finding {
  const by = users.length > 0 ? `, written by ${users.join(', ')}` : '';
  // ClickStack's tables are in `default`, where they are seldom alone.
  const byUser = `add ${users.length > 0 ? users.join(', ') : "the backend's user"} to query_log.exclude_users`;
  const advice =
    database === 'default'
      ? `${byUser}, after giving the backend a user of its own if it has none`
      : `add ${database} to query_log.exclude_databases, or ${byUser}`;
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
    const users = [...new Set(found.map(({ user }) => user).filter(Boolean))];
    const shipped = users.filter((user) => !query_log.exclude_users.includes(user));
    const isExcluded = query_log.exclude_databases.includes(database) || (users.length > 0 && shipped.length === 0);
    return isExcluded ? [] : [warning(source, database, shipped, suspects)];
  });
}
