import type { IdleGuard } from '../clickhouse/cloud/idle-guard.js';
import type { Node } from '../clickhouse/node.js';
import { byUsers } from '../clickhouse/own.js';
import { between, literal } from '../clickhouse/sql.js';
import { clock } from '../clock.js';
import type { Subject } from '../internal-events/monitor.js';
import { INTERNAL_USER } from '../tables/query-filter.js';
import type { NodeTracker } from './node-tracker.js';

/** Pauses a Cloud source when chtail is all that queries it. */
export class CloudIdleCheck {
  readonly name = 'idle check';
  readonly subject: Subject;
  readonly intervalMs: number;
  readonly progressAt = 0;
  private awakeSince: number | undefined;

  /** `busy` tells whether rows are still getting through, which a pause would interrupt. */
  constructor(
    private readonly tracker: NodeTracker,
    private readonly guard: IdleGuard,
    private readonly busy: (sinceMs: number) => boolean,
  ) {
    this.subject = { source: tracker.source.name };
    this.intervalMs = 2 * tracker.source.config.poll_interval;
  }

  async poll(): Promise<boolean> {
    const nodes = await this.tracker.nodes().catch((error: unknown) => {
      this.awakeSince = undefined;
      throw error;
    });
    this.awakeSince ??= clock.now();
    const quietMs = await this.guard.quietMs();
    if (quietMs === undefined) return true;
    for (const node of nodes) {
      if (await this.hasUsers(node, quietMs)) {
        this.guard.usersAreActive();
        return true;
      }
    }
    // A whole round of polls comes first, and a service that has just woken has not yet flushed the query that woke it.
    const { flush_wait } = this.tracker.source.config;
    if (clock.now() - this.awakeSince < flush_wait + this.intervalMs || this.busy(clock.now() - this.intervalMs))
      return true;
    this.awakeSince = undefined;
    await this.guard.pause();
    return true;
  }

  private async hasUsers(node: Node, quietMs: number): Promise<boolean> {
    const { source } = this.tracker;
    // By user and not by signature: mistaking chtail for a user would keep the service awake for ever.
    const byPeople = `NOT ${byUsers(source.settingsOf(node).ownUsers)} AND NOT match(initial_user, ${literal(INTERNAL_USER.source)})`;
    const from = Math.floor(node.now() - (quietMs + source.config.flush_wait) / 1000);
    const places = [
      { table: 'query_log', where: `${between(from)} AND ${byPeople}` },
      { table: 'processes', where: byPeople },
    ];
    for (const place of places.filter(({ table }) => node.tables.has(table))) {
      if (await source.server.hasRow(node, place)) return true;
    }
    return false;
  }
}
