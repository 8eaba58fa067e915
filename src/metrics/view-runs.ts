import { number, text } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import { between, list } from '../clickhouse/sql.js';
import { extentOf } from '../lists.js';
import { idHashSql } from '../tables/query-identity.js';
import { queryViewsLog, VIEW_QUERY_ID } from '../tables/query-views-log.js';
import { cpuSql } from '../tables/resource-usage.js';
import { parseTable, stableName } from '../tables/table-name.js';
import { VIEW_TARGET } from '../tables/usage-rows.js';
import { VIEW_ROW_WITHIN_US, type HeldInsert, type ViewRun } from './view-cpu.js';

export const INSERTS_PER_STATEMENT = 2000;

/** The rows of query_views_log that these inserts may have caused. */
export async function readViewRuns(
  server: Server,
  node: Node,
  inserts: readonly HeldInsert[],
): Promise<(ViewRun & { durationMs: number })[]> {
  const [fromUs] = extentOf(inserts, ({ startUs }) => startUs);
  const [, toUs] = extentOf(inserts, ({ endUs }) => endUs + VIEW_ROW_WITHIN_US);
  const ids = [...new Set(inserts.map(({ idHash }) => idHash))];
  const rows = await server.ask(node, {
    table: queryViewsLog.name,
    columns: {
      idHash: number(idHashSql(VIEW_QUERY_ID)),
      timeUs: number('toUnixTimestamp64Micro(event_time_microseconds)'),
      cpuUs: number(cpuSql(hasColumn(node, queryViewsLog.name)) || '0'),
      durationMs: number('view_duration_ms'),
      target: text(VIEW_TARGET),
    },
    where: `${between(Math.floor(fromUs / 1e6), Math.floor(toUs / 1e6))} AND ${idHashSql(VIEW_QUERY_ID)} IN ${list(ids)}`,
  });
  return rows.map((row) => ({ ...row, target: stableName(parseTable(row.target)) }));
}
