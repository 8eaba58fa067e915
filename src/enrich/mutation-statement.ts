import { json, number, text, type RowOf } from '../clickhouse/columns.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import { between, list } from '../clickhouse/sql.js';
import { extentOf, groupBy } from '../lists.js';
import { maskSql } from '../signals/mask-sql.js';
import { fullName, parseTables } from '../tables/table-name.js';
import type { MutatedPart } from '../tables/table.js';
import { nodesWith, type LookupScope } from './lookup-scope.js';
import type { Cause } from './query-cause.js';
import { FAR_SECONDS, NEAR_SECONDS, readQueries, type Logged } from './query-lookup.js';

// No table names the statement that made a mutation. A mutated part's name ends in its mutation's block number,
// system.mutations has the second in which that mutation was made, and query_log has the statements of that second.

const MUTATING =
  /^(?:DELETE|UPDATE)\b|\b(?:UPDATE|DELETE|MATERIALIZE|CLEAR|APPLY|(?:DROP|RENAME|MODIFY) COLUMN|DROP (?:INDEX|PROJECTION)|MODIFY TTL)\s/i;
/** A statement that waited for its mutation may end in one of these: timed out, the mutation failed, or cancelled. */
const CODES_AFTER_MUTATING = [0, 159, 341, 394];
/** A statement makes its mutation at once, which on a busy server may be this many seconds after its start. */
const START_SLACK_SECONDS = 3;
const MAX_STATEMENTS = 500;

const COLUMNS = {
  database: text('database'),
  table: text('table'),
  id: text('mutation_id'),
  second: number('toUnixTimestamp(create_time)'),
  partitions: json<string[]>('`block_numbers.partition_id`'),
  blocks: json<number[]>('arrayMap(n -> toFloat64(n), `block_numbers.number`)'),
};

type Mutation = RowOf<typeof COLUMNS>;

export interface FoundMutation {
  id: string;
  statement: Cause | undefined;
}

/** A table that is not replicated has one block number for all partitions, under an empty id. */
function made(mutation: Mutation, part: MutatedPart): boolean {
  const [partition, , , , version] = part.part.split('_');
  const isIts = (block: number, i: number) =>
    block === Number(version) && ['', partition].includes(mutation.partitions[i]);
  return fullName(mutation) === fullName(part) && mutation.blocks.some(isIts);
}

const secondOf = (us: number) => Math.floor(us / 1e6);
const numberOf = ({ id }: Mutation) => Number(/\d+/.exec(id)?.[0]);

/** For one table. Where a second's statements and mutations do not add up, none of them is paired. */
export function pairInOrder<Statement extends Pick<Logged, 'startUs' | 'timeUs'>>(
  mutations: readonly Mutation[],
  statements: readonly Statement[],
): Map<string, Statement> {
  const pairs = new Map<string, Statement>();
  let unpaired = statements.toSorted((a, b) => a.startUs - b.startUs);
  const ordered = mutations.toSorted((a, b) => numberOf(a) - numberOf(b));
  const bySecond = groupBy(ordered, (mutation) => mutation.second);
  for (const [second, its] of bySecond) {
    const running = unpaired.filter(({ startUs, timeUs }) => {
      const age = second - secondOf(startUs);
      return age >= 0 && age <= START_SLACK_SECONDS && secondOf(timeUs) >= second;
    });
    // The last to start may have made their mutations in the next second.
    const surplus = running.splice(its.length);
    const explained = surplus.every(({ timeUs }) => secondOf(timeUs) > second && bySecond.has(second + 1));
    if (running.length < its.length || !explained) continue;
    its.forEach(({ id }, i) => pairs.set(id, running[i]!));
    unpaired = unpaired.filter((statement) => !running.includes(statement));
  }
  return pairs;
}

/** A statement is logged when it ends: at once, or if it waits for its mutation, soon after that mutation's last part. */
async function statementsOf(
  server: Server,
  node: Node,
  scope: LookupScope,
  wanted: Mutation[],
  parts: readonly MutatedPart[],
) {
  const [first, last] = extentOf(wanted, ({ second }) => second);
  const [firstPart, lastPart] = extentOf(parts, ({ second }) => second);
  const ended = `((${between(first, last + NEAR_SECONDS)}) OR (${between(firstPart - NEAR_SECONDS, lastPart + FAR_SECONDS)}))`;
  const starts = new Set(
    wanted.flatMap(({ second }) => Array.from({ length: START_SLACK_SECONDS + 1 }, (_, age) => second - age)),
  );
  const where = `${ended} AND query_kind IN ('Alter', 'Delete', 'Update') AND toInt8(type) != 1
    AND exception_code IN ${list(CODES_AFTER_MUTATING)} AND toUnixTimestamp(query_start_time) IN ${list([...starts])}`;
  return (await readQueries(server, node, scope.settings, where, MAX_STATEMENTS)).filter(({ text: sql, internal }) => {
    const masked = maskSql(sql);
    // An ON CLUSTER statement makes its mutation through its per-host query.
    return !internal && MUTATING.test(masked) && !/\bON\s+CLUSTER\b/i.test(masked);
  });
}

/** The newest mutation that each part has taken in, as long as the server still lists it. */
export async function findMutations(
  server: Server,
  parts: readonly MutatedPart[],
  scope: LookupScope,
): Promise<(FoundMutation | undefined)[]> {
  if (parts.length === 0 || !scope.node.tables.has('mutations')) return parts.map(() => undefined);
  const among = (field: 'database' | 'table') => `${field} IN ${list([...new Set(parts.map((part) => part[field]))])}`;
  const listed = await server.ask(scope.node, {
    table: 'mutations',
    columns: COLUMNS,
    where: `${among('database')} AND ${among('table')}`,
    // A mutation has one row for each of its commands.
    rest: 'LIMIT 1 BY r_database, r_table, r_id',
  });
  const mutations = parts.map((part) => listed.find((mutation) => made(mutation, part)));
  const statements = new Map<Mutation, Cause>();
  for (const node of nodesWith(scope, 'query_log')) {
    // Only a replicated table, whose mutations have plain numbers for ids, can be altered from another node.
    const wanted = [...new Set(mutations)].filter(
      (each): each is Mutation => !!each && !statements.has(each) && (node === scope.node || /^\d+$/.test(each.id)),
    );
    if (wanted.length === 0) break;
    const logged = await statementsOf(server, node, scope, wanted, parts);
    for (const [table, its] of groupBy(wanted, fullName)) {
      const pairs = pairInOrder(
        listed.filter((mutation) => fullName(mutation) === table),
        logged.filter(({ tables }) => parseTables(tables).some((used) => fullName(used) === table)),
      );
      for (const mutation of its)
        if (pairs.has(mutation.id)) statements.set(mutation, { query: pairs.get(mutation.id)!, node });
    }
  }
  return mutations.map((mutation) => mutation && { id: mutation.id, statement: statements.get(mutation) });
}
