import { createHash, randomBytes } from 'node:crypto';
import { allRows } from '../clickhouse/connection.js';
import { OLDEST_VERSION, unsupportedNotice } from '../clickhouse/oldest-version.js';
import type { SourceConfig } from '../config/schema.js';
import { messageOf } from '../errors.js';
import { Source } from '../source/source.js';
import { grantsOfLogin, onlyRead } from './privileges.js';
import { comment, DEFAULT_READER, readerSql } from './reader-sql.js';

const ADMINISTRATOR = 'default';

export interface GrantsOptions {
  user?: string | undefined;
  serverVersion?: string | undefined;
}

/** What the server says to the source's login. */
interface Asked {
  version: string;
  /** The renamed copies of log tables. */
  copies: string[];
  /** The login can only read, so a read-only profile takes nothing from it. */
  onlyReads: boolean;
  /** Undefined where the login may not know. */
  hasKeeper: boolean | undefined;
}

async function askServer(config: SourceConfig): Promise<Asked> {
  const source = new Source(config, []);
  const { connection } = source.server;
  try {
    const sql = `SELECT version(), getSetting('readonly'), groupArray(name) FROM system.tables WHERE database = 'system'`;
    const [version, readonly, tables] = (await allRows(connection.local(sql, 3)))[0] as [string, unknown, string[]];
    const grants = await grantsOfLogin(connection);
    // During an upgrade, the SQL has to be valid on the oldest replica.
    const nodes = config.cluster === undefined ? [] : await source.discover().catch(() => []);
    const [oldest] = [version, ...nodes.map((node) => node.version)].sort((a, b) =>
      a.localeCompare(b, 'en', { numeric: true }),
    );
    // These two are listed only to a login that may see every table, and the second only where there is a Keeper.
    const hasKeeper = tables.includes('users') ? tables.includes('zookeeper') : undefined;
    const onlyReads = Number(readonly) === 1 || onlyRead(grants);
    return { version: oldest!, copies: tables.filter((name) => /_log_\d+$/.test(name)), onlyReads, hasKeeper };
  } finally {
    source.close();
  }
}

/** As ClickHouse stores a password of the type sha256_password. */
function hashed(password: string): { hash: string; salt: string } {
  const salt = randomBytes(32).toString('hex');
  return {
    hash: createHash('sha256')
      .update(password + salt)
      .digest('hex'),
    salt,
  };
}

/** The SQL that gives one source the login that it needs. `tell` gets what the person should know besides. */
export async function grantsFor(
  config: SourceConfig,
  options: GrantsOptions,
  tell: (note: string) => void,
): Promise<string> {
  const asked = options.serverVersion
    ? undefined
    : await askServer(config).catch((error: unknown) => {
        tell(
          `source ${config.name}: the server could not be asked for its version, so this SQL is for any from ${OLDEST_VERSION} on. ${messageOf(error)}`,
        );
        return undefined;
      });
  const isCloud = config.cloud !== undefined || new URL(config.url!).hostname.endsWith('.clickhouse.cloud');
  const hasLogin = config.url !== undefined;
  const isSuitable = hasLogin && config.username !== ADMINISTRATOR && (asked?.onlyReads ?? true);
  const user = options.user ?? (isSuitable ? config.username : DEFAULT_READER);
  const isLogin = hasLogin && user === config.username;
  const login =
    isLogin && isSuitable && asked ? 'reader' : user === DEFAULT_READER && !(isLogin && asked) ? 'own' : 'unknown';
  // Cloud keeps its users in one place for all replicas.
  const onCluster = isCloud || asked?.hasKeeper === false ? undefined : config.cluster;
  const version = options.serverVersion ?? asked?.version;
  const unsupported = version && unsupportedNotice(version);
  if (unsupported) tell(`source ${config.name}: ${unsupported}`);
  const hashedPassword = isLogin && config.password ? hashed(config.password) : undefined;
  const sql = readerSql({ user, version, config, onCluster, login, hashedPassword, copies: asked?.copies });

  const header = [
    `The reader of source ${config.name}, for ClickHouse ${version ?? `${OLDEST_VERSION} and later`}. Run it as an administrator:`,
    `  chtail grants | clickhouse-client${sql.includes('{password:') ? ' --param_password="$PASSWORD"' : ''}`,
    sql.includes('sha256_hash') && "It holds a salted hash of the source's password, so do not share it.",
    onCluster !== undefined && 'ON CLUSTER needs a Keeper. Without one, remove those words and run it on every node.',
    onCluster === undefined &&
      config.cluster !== undefined &&
      !isCloud &&
      'The cluster has no Keeper, so run it on every node.',
    !isLogin &&
      hasLogin &&
      `The source logs in as ${config.username}, who is left as it is. Set its \`username\` to ${user} afterwards.`,
    !hasLogin &&
      `A source without \`url\` reads with the role of its API key, and needs none of this. To use this login, set \`url\` and \`username\`.`,
  ];
  return `${header
    .filter((line) => line !== false)
    .map(comment)
    .join('\n')}\n\n${sql}`;
}
