import type { ClickHouse } from './clickhouse.js';

/** Real queries from several clients, with ids that start with `prefix`, until stopped or `limit` have been sent. */
export function startLoad(servers: ClickHouse[], prefix: string, { clients = 8, limit = 100_000, pauseMs = 0 } = {}) {
  let sent = 0;
  let stopped = false;
  const client = async (server: ClickHouse) => {
    while (!stopped && sent < limit) {
      const n = sent++;
      const sql = n % 20 === 0 ? 'SELECT throwIf(1)' : `SELECT count() FROM numbers(${1 + (n % 5000)})`;
      const wait = await server.sql(sql, { user: 'alice', params: { query_id: prefix + n } }).then(
        () => pauseMs,
        (error) => (/throwIf/.test(error.message) ? pauseMs : 100),
      );
      if (wait > 0) await new Promise((resolve) => setTimeout(resolve, wait));
    }
  };
  const finished = Promise.all(Array.from({ length: clients }, (_, i) => client(servers[i % servers.length])));
  return { finished, stop: () => ((stopped = true), finished) };
}

/** The ids of the finished queries that the servers logged, sorted: what has to arrive. */
export async function loggedIds(servers: ClickHouse[], prefix: string): Promise<string[]> {
  const ids: string[][] = [];
  for (const server of servers) {
    await server.flush();
    const rows = await server.rows(
      `SELECT query_id FROM merge('system', '^query_log') WHERE toInt8(type) != 1 AND startsWith(query_id, '${prefix}')`,
    );
    ids.push(rows.map(({ query_id }) => query_id));
  }
  return ids.flat().sort();
}
