import { number } from '../clickhouse/columns.js';
import { logsEveryQuery } from '../clickhouse/login-settings.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import { byUsers, HAS_OWN_ID } from '../clickhouse/own.js';
import { between } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import { cpuSql } from '../tables/resource-usage.js';
import type { Settings } from '../tables/table.js';

export interface Cost {
  statements: number;
  cpuSeconds: number;
}

/** Adds up what one node has logged for chtail's own statements, which no other figure includes. */
export class OwnCost {
  /** The share of a core over the period that was read last. Undefined while that is unknown. */
  cores: number | undefined;
  /** The last second that has been added up. */
  private readTo: number | undefined;

  /** The cost since the last call. The newest seconds are left for the next one, because their rows may be unflushed. */
  async readMore(node: Node, ask: Ask, { config, ownUsers }: Settings): Promise<Cost | undefined> {
    const cpu = cpuSql(hasColumn(node, 'query_log'));
    if (!cpu || !logsEveryQuery(node.settings)) return (this.cores = this.readTo = undefined);
    const from = (this.readTo ??= Math.floor(node.now()) - 1) + 1;
    const to = Math.floor(node.now() - config.flush_wait / 1000) - 1;
    if (to < from) return { statements: 0, cpuSeconds: 0 };

    const [cost] = await ask({
      table: 'query_log',
      columns: { statements: number('count()'), cpuSeconds: number(`sum(${cpu}) / 1e6`) },
      where: between(from, to),
      commonWhere: `toInt8(type) != 1 AND ${byUsers(ownUsers)} AND ${HAS_OWN_ID}`,
    });
    this.readTo = to;
    this.cores = cost!.cpuSeconds / (to - from + 1);
    return cost;
  }
}
