import { fileURLToPath } from 'node:url';
import { READER, type ClickHouse } from './clickhouse.js';

/** For a full server whose reader is made by SQL, and not by its users.xml. */
export const WITHOUT_READER = { [READER.username]: undefined };

/** Runs files of deploy/sql as the README does, with the real client. */
export async function runSqlFiles(server: ClickHouse, password: string, ...names: string[]): Promise<void> {
  for (const name of names) {
    const file = fileURLToPath(new URL(`../../deploy/sql/${name}.sql`, import.meta.url));
    await server.client(`--param_password=${password}`, '--queries-file', file);
  }
}

/** Runs real queries as alice, with the ids `<prefix>0`, `<prefix>1` and so on, which it returns sorted. */
export async function runQueries(
  server: ClickHouse,
  prefix: string,
  count: number,
  params: object = {},
): Promise<string[]> {
  const ids = Array.from({ length: count }, (_, i) => `${prefix}${i}`);
  for (const query_id of ids) await server.sql('SELECT 1', { user: 'alice', params: { query_id, ...params } });
  await server.flush();
  return ids.sort();
}
