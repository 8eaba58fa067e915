import { text } from '../clickhouse/columns.js';
import { CODES, hasCode } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';

/** Every user may read these without a grant. */
const LISTS = ['functions', 'data_type_families', 'formats', 'table_engines', 'table_functions'];

const byServer = new WeakMap<Server, Map<string, Promise<ReadonlySet<string>>>>();

async function read(server: Server, node: Node): Promise<ReadonlySet<string>> {
  const listOf = (table: string) => ({ table, columns: { name: text('name') } });
  try {
    const rows = await server.ask(node, listOf('settings'), ...LISTS.map(listOf));
    return new Set(rows.map(({ name }) => name));
  } catch (error) {
    // Without the lists more is masked, which is no reason to hold rows back.
    if (hasCode(error, CODES.notGranted)) return new Set();
    throw error;
  }
}

/** The names of a server's settings, functions, types, formats and engines. They are read once for each version. */
export function serverNamesOf(server: Server, node: Node): Promise<ReadonlySet<string>> {
  const byVersion = byServer.get(server) ?? new Map<string, Promise<ReadonlySet<string>>>();
  byServer.set(server, byVersion);
  let names = byVersion.get(node.version);
  if (!names) {
    byVersion.set(node.version, (names = read(server, node)));
    names.catch(() => byVersion.delete(node.version));
  }
  return names;
}
