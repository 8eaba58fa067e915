export interface UserOptions {
  password?: string;
  /** Statements such as `GRANT SELECT ON system.query_log`. Without them the user may do everything. */
  grants?: string[];
  settings?: Record<string, string | number>;
}

/** The full servers, which `npm run test:versions` fetches. */
export const FULL_VERSIONS = ['24.8', '25.8'] as const;
export type FullVersion = (typeof FULL_VERSIONS)[number];

/** The newest server, which that command also fetches. It can be had only embedded. */
export const NEWEST = '26.11';

/** An embedded server has no SQL users and no replication. */
export const isFull = ({ version }: Pick<ServerOptions, 'version'>): boolean =>
  FULL_VERSIONS.some((full) => full === version);

export interface ServerOptions {
  /** Without it, the embedded 26.7. */
  version?: FullVersion | typeof NEWEST | undefined;
  /** Gives a full server a host name of its own. */
  hostName?: string;
  /** Gives a full server a Keeper inside its process, for replicated tables and ON CLUSTER, and this port for fetches. */
  interserverPort?: number;
  /** Another loopback address, for servers that share a port. */
  address?: string;
  httpPort: number;
  tcpPort: number;
  /** Native ports of the replicas of the cluster named `default`. */
  clusterPorts?: number[];
  /** Their addresses, where those are not 127.0.0.1. */
  clusterAddresses?: string[];
  timeZone?: string;
  flushMs?: number;
  textLogLevel?: string;
  /** Log tables to leave out of the server's config. */
  without?: string[];
  /** Log tables to add to it, such as metric_log. */
  with?: string[];
  /** Another name for a log table. */
  tableNames?: Record<string, string>;
  /** Extra XML inside a log table's element. Changing it makes the server rename the table at its next start. */
  tableXml?: Record<string, string>;
  /** Added to `default`, `alice`, `bob` and the reader. `undefined` leaves one of those out. */
  users?: Record<string, UserOptions | undefined>;
  xml?: string;
}

export const READER = { username: 'chtail', password: 'reader-secret' };

const LOG_TABLES = ['query_log', 'text_log', 'part_log', 'predicate_statistics_log', 'opentelemetry_span_log'];

const defaultUsers = (options: ServerOptions): Record<string, UserOptions> => ({
  default: {},
  alice: {},
  bob: {},
  [READER.username]: {
    password: READER.password,
    settings: { readonly: 1, skip_unavailable_shards: 1 },
    grants: [
      'GRANT SELECT ON system.*',
      'GRANT SHOW TABLES, SHOW DICTIONARIES ON *.*',
      isFull(options) ? 'GRANT REMOTE ON *.*' : 'GRANT READ ON REMOTE',
    ],
  },
});

const element = (name: string, content: string | number) => `<${name}>${content}</${name}>`;
const elements = (values: Record<string, string | number>) =>
  Object.entries(values)
    .map(([name, content]) => element(name, content))
    .join('');

/** What a packaged server has and the embedded one lacks. */
function fullServerXml(directory: string, { address = '127.0.0.1', interserverPort }: ServerOptions): string {
  const replication = elements({
    interserver_http_port: interserverPort ?? 0,
    interserver_http_host: address,
    zookeeper: element('implementation', 'testkeeper'),
    distributed_ddl: element('path', '/clickhouse/task_queue/ddl'),
  });
  return (
    elements({
      path: `${directory}/db/`,
      interserver_listen_host: address,
      mlock_executable: 'false',
      // Otherwise poll_interval, which the server does read here, is taken for a misplaced user setting.
      skip_check_for_incorrect_settings: 1,
      send_crash_reports: element('enabled', 'false'),
      mark_cache_size: 268_435_456,
      user_directories:
        element('users_xml', element('path', `${directory}/users.xml`)) +
        element('local_directory', element('path', `${directory}/db/access/`)),
      access_control_improvements: element('select_from_system_db_requires_grant', 'true'),
      macros: elements({ cluster: 'default' }),
    }) + (interserverPort ? replication : '')
  );
}

export function configXml(directory: string, options: ServerOptions): string {
  const builtIn: Record<string, string> = {
    text_log: element('level', options.textLogLevel ?? 'information'),
    opentelemetry_span_log: element('engine', 'ENGINE = MergeTree ORDER BY (finish_date, finish_time_us)'),
  };
  const configured = [...LOG_TABLES, ...(options.with ?? [])].filter((table) => !options.without?.includes(table));
  const tables = configured.map((table) =>
    element(
      table,
      elements({
        database: 'system',
        table: options.tableNames?.[table] ?? table,
        flush_interval_milliseconds: options.flushMs ?? 1000,
      }) +
        (builtIn[table] ?? '') +
        (options.tableXml?.[table] ?? ''),
    ),
  );
  const replicas = (options.clusterPorts ?? [options.tcpPort]).map((port, i) =>
    element('shard', element('replica', elements({ host: options.clusterAddresses?.[i] ?? '127.0.0.1', port }))),
  );
  return element(
    'clickhouse',
    elements({
      listen_host: options.address ?? '127.0.0.1',
      http_port: options.httpPort,
      tcp_port: options.tcpPort,
      // An idle connection would otherwise hold up a restart for ten seconds.
      poll_interval: 1,
      shutdown_wait_unfinished: 0,
      // With smaller pools the server logs warnings at random, which tests that count rows would meet.
      background_schedule_pool_size: 64,
      logger: elements({ level: options.textLogLevel ?? 'information', log: `${directory}/server.log` }),
      // With a secret, a shard runs its part of a query as the user who sent the query.
      remote_servers: element('default', (isFull(options) ? element('secret', 'shared') : '') + replicas.join('')),
    }) +
      (isFull(options)
        ? fullServerXml(directory, options)
        : elements({ users_config: `${directory}/users.xml`, background_streaming_schedule_pool_size: 64 })) +
      tables.join('') +
      (options.xml ?? ''),
  );
}

export function usersXml(options: ServerOptions): string {
  const users = Object.entries({ ...defaultUsers(options), ...options.users }).filter(
    (entry): entry is [string, UserOptions] => entry[1] !== undefined,
  );
  const profiles = users.map(([name, user]) => element(name, elements({ log_queries: 1, ...user.settings })));
  const accounts = users.map(([name, user]) =>
    element(
      name,
      elements({ password: user.password ?? '', profile: name, networks: element('ip', '127.0.0.0/8') }) +
        (isFull(options) && name === 'default' ? elements({ access_management: 1, named_collection_control: 1 }) : '') +
        (user.grants ? element('grants', user.grants.map((grant) => element('query', grant)).join('')) : ''),
    ),
  );
  return element('clickhouse', element('profiles', profiles.join('')) + element('users', accounts.join('')));
}
