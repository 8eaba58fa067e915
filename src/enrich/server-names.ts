import { text } from '../clickhouse/columns.js';
import { CODES, hasCode } from '../clickhouse/errors.js';
import { isAtLeast, type Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';

/** Every user may read these without a grant. */
const LISTS = ['data_type_families', 'formats', 'table_engines', 'table_functions'];

const byServer = new WeakMap<Server, Map<string, Promise<ReadonlySet<string>>>>();

async function read(server: Server, node: Node, replicas: readonly Node[]): Promise<ReadonlySet<string>> {
  const listOf = (table: string) => ({ table, columns: { name: text('name') } });
  // From 26.7 a read of system.functions sets up every function, and each that refuses counts as one of the server's errors.
  const functions = replicas.every((replica) => isAtLeast(replica, 26, 7))
    ? { table: 'completions', columns: { name: text('word') }, where: "context = 'function'" }
    : listOf('functions');
  try {
    const rows = await server.ask(node, functions, listOf('settings'), ...LISTS.map(listOf));
    return new Set(rows.map(({ name }) => name));
  } catch (error) {
    // Without the lists more is masked, which is no reason to hold rows back.
    if (hasCode(error, CODES.notGranted)) return new Set();
    throw error;
  }
}

/** The names of a server's settings, functions, types, formats and engines. They are read once for each version. */
export function serverNamesOf(server: Server, node: Node, replicas: readonly Node[]): Promise<ReadonlySet<string>> {
  const byVersion = byServer.get(server) ?? new Map<string, Promise<ReadonlySet<string>>>();
  byServer.set(server, byVersion);
  let names = byVersion.get(node.version);
  if (!names) {
    byVersion.set(node.version, (names = read(server, node, replicas)));
    names.catch(() => byVersion.delete(node.version));
  }
  return names;
}
