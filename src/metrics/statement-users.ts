import type { QueryUsage } from '../tables/usage-rows.js';

const MAX_REMEMBERED = 10_000;

type Query = Pick<QueryUsage, 'idHash' | 'userFrom' | 'user' | 'kind'>;

/** The per-host queries of an ON CLUSTER statement are logged without a user. This gives them the statement's, from any node. */
export class StatementUsers {
  private readonly users = new Map<number, string>();

  /** Sets the user of those queries whose statement is among them or was seen before. */
  fill(queries: readonly Query[]): void {
    const { users } = this;
    for (const { idHash, user, kind } of queries) {
      if (user === '' || kind === 'Select' || kind === 'Insert') continue;
      users.set(idHash, user);
      if (users.size > MAX_REMEMBERED) users.delete(users.keys().next().value!);
    }
    for (const query of queries) if (query.userFrom !== 0) query.user = users.get(query.userFrom) ?? '';
  }
}
