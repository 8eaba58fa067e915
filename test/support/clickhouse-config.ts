export interface UserOptions {
  password?: string;
  /** Statements such as `GRANT SELECT ON system.query_log`. Without them the user may do everything. */
  grants?: string[];
  settings?: Record<string, string | number>;
}

export interface ServerOptions {
  httpPort: number;
  tcpPort: number;
  /** Native ports of the replicas of the cluster named `default`. */
  clusterPorts?: number[];
  timeZone?: string;
  flushMs?: number;
  textLogLevel?: string;
  /** Log tables to leave out of the server's config. */
  without?: string[];
  /** Extra XML inside a log table's element. Changing it makes the server rename the table at its next start. */
  tableXml?: Record<string, string>;
  users?: Record<string, UserOptions>;
  xml?: string;
}

export const READER = { username: 'chtail', password: 'reader-secret' };

const LOG_TABLES = ['query_log', 'text_log', 'part_log', 'predicate_statistics_log', 'opentelemetry_span_log'];

const DEFAULT_USERS: Record<string, UserOptions> = {
  default: {},
  alice: {},
  bob: {},
  [READER.username]: {
    password: READER.password,
    settings: { readonly: 1, skip_unavailable_shards: 1 },
    grants: ['GRANT SELECT ON system.*', 'GRANT SHOW TABLES, SHOW DICTIONARIES ON *.*', 'GRANT READ ON REMOTE'],
  },
};

const element = (name: string, content: string | number) => `<${name}>${content}</${name}>`;
const elements = (values: Record<string, string | number>) =>
  Object.entries(values)
    .map(([name, content]) => element(name, content))
    .join('');

export function configXml(directory: string, options: ServerOptions): string {
  const builtIn: Record<string, string> = {
    text_log: element('level', options.textLogLevel ?? 'information'),
    opentelemetry_span_log: element('engine', 'ENGINE = MergeTree ORDER BY (finish_date, finish_time_us)'),
  };
  const tables = LOG_TABLES.filter((table) => !options.without?.includes(table)).map((table) =>
    element(
      table,
      elements({ database: 'system', table, flush_interval_milliseconds: options.flushMs ?? 1000 }) +
        (builtIn[table] ?? '') +
        (options.tableXml?.[table] ?? ''),
    ),
  );
  const replicas = (options.clusterPorts ?? [options.tcpPort]).map((port) =>
    element('shard', element('replica', elements({ host: '127.0.0.1', port }))),
  );
  return element(
    'clickhouse',
    elements({
      listen_host: '127.0.0.1',
      http_port: options.httpPort,
      tcp_port: options.tcpPort,
      // An idle connection would otherwise hold up a restart for ten seconds.
      poll_interval: 1,
      shutdown_wait_unfinished: 0,
      users_config: `${directory}/users.xml`,
      // With smaller pools the server logs warnings at random, which tests that count rows would meet.
      background_schedule_pool_size: 64,
      background_streaming_schedule_pool_size: 64,
      logger: elements({ level: options.textLogLevel ?? 'information', log: `${directory}/server.log` }),
      remote_servers: element('default', replicas.join('')),
    }) +
      tables.join('') +
      (options.xml ?? ''),
  );
}

export function usersXml(options: ServerOptions): string {
  const users = Object.entries({ ...DEFAULT_USERS, ...options.users });
  const profiles = users.map(([name, user]) => element(name, elements({ log_queries: 1, ...user.settings })));
  const accounts = users.map(([name, user]) =>
    element(
      name,
      elements({ password: user.password ?? '', profile: name, networks: element('ip', '127.0.0.1') }) +
        (user.grants ? element('grants', user.grants.map((grant) => element('query', grant)).join('')) : ''),
    ),
  );
  return element('clickhouse', element('profiles', profiles.join('')) + element('users', accounts.join('')));
}
