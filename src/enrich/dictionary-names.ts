import { text } from '../clickhouse/columns.js';
import { unlessReadFails } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import { list } from '../clickhouse/sql.js';
import type { TableName } from '../tables/table-name.js';

/** The server's loader knows a dictionary only by its UUID. One that cannot be looked up stays without a name. */
export async function dictionaryNames(server: Server, node: Node, uuids: string[]): Promise<Map<string, TableName>> {
  if (uuids.length === 0) return new Map();
  const found = await unlessReadFails(
    server.ask(node, {
      table: 'tables',
      columns: { id: text('uuid'), database: text('database'), table: text('name') },
      where: `engine = 'Dictionary' AND toString(uuid) IN ${list([...new Set(uuids)])}`,
    }),
  );
  return new Map(found?.map(({ id, ...name }) => [id, name]));
}
