import { number } from '../clickhouse/columns.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import type { Select } from '../clickhouse/select.js';
import type { Server } from '../clickhouse/server.js';
import { between, list } from '../clickhouse/sql.js';
import { chunksOf, extentOf, groupBy } from '../lists.js';
import { fits } from '../signals/mask-message.js';
import type { MessageFormat } from '../signals/message-format.js';
import { idHashSql } from '../tables/query-identity.js';
import type { Failure } from '../tables/table.js';
import { formatColumns } from '../tables/text-log.js';
import { exceptionBytes } from '../tables/text-policy.js';
import { mayWait, nodesWith, WAIT, type LookupScope } from './lookup-scope.js';
import { PrefetchCache, type Period, type Survey } from './prefetch-cache.js';
import { IDS_PER_QUERY } from './query-lookup.js';

// query_log and part_log have only an error's text. The server also writes the error to text_log under the same id,
// and there it has its format string and its arguments.

/** The line is written at about the same time as the row, but a shard's clock may differ a little. */
const LINE_WITHIN_SECONDS = 5;
const ERROR_LEVEL = 3;
const ROWS_PER_ID = 20;
const MAX_SURVEY_ROWS = 2000;

export interface TimedFailure extends Failure {
  second: number;
}

interface Line extends MessageFormat {
  idHash: number;
  second: number;
}

function around(failures: readonly TimedFailure[]): string {
  const [from, to] = extentOf(failures, ({ second }) => second);
  return between(from - LINE_WITHIN_SECONDS, to + LINE_WITHIN_SECONDS);
}

function selectLines(node: Node, scope: LookupScope, where: string, limit: number): Select<Line> {
  return {
    table: 'text_log',
    columns: {
      idHash: number(idHashSql('query_id')),
      second: number('toUnixTimestamp(event_time)'),
      ...formatColumns(hasColumn(node, 'text_log'), exceptionBytes(scope.settings.config)),
    },
    where: `${where} AND toInt8(level) <= ${ERROR_LEVEL}`,
    // Several loggers repeat each error, and a failing mutation repeats it many times a second.
    rest: `ORDER BY r_second LIMIT 1 BY r_idHash, r_second, r_template, r_values LIMIT ${limit}`,
  };
}

async function errorLines(
  server: Server,
  node: Node,
  scope: LookupScope,
  when: string,
  ids: number[],
): Promise<Line[]> {
  if (ids.length === 0) return [];
  const where = `${when} AND ${idHashSql('query_id')} IN ${list([...new Set(ids)])}`;
  return server.ask(node, selectLines(node, scope, where, ROWS_PER_ID * ids.length));
}

const surveys = new PrefetchCache<Map<number, Line[]>>();

/**
 * In a backlog nearly every slice has a failure, and a lookup for each would cost the server more than the rows do. So the
 * error lines of the minute ahead are read at once. Returns undefined for recent failures, and where there are too many lines.
 */
async function surveyedLines(
  server: Server,
  scope: LookupScope,
  failures: readonly TimedFailure[],
  ids: number[],
): Promise<Line[] | undefined> {
  const { node, settings } = scope;
  const { flush_wait } = settings.config;
  const [from, to] = extentOf(failures, ({ second }) => second);
  const needed = { fromUs: (from - LINE_WITHIN_SECONDS) * 1e6, toUs: (to + LINE_WITHIN_SECONDS) * 1e6 };
  if (ids.length === 0 || needed.toUs + flush_wait * 1000 > node.now() * 1e6) return undefined;

  const survey = async ({ fromUs, toUs }: Period): Promise<Survey<Map<number, Line[]>>> => {
    const lines = await server.ask(node, selectLines(node, scope, between(fromUs / 1e6, toUs / 1e6), MAX_SURVEY_ROWS));
    const [, lastSecond] = extentOf(lines, ({ second }) => second);
    const completeToUs = lines.length < MAX_SURVEY_ROWS ? toUs : (lastSecond - 1) * 1e6;
    return { found: groupBy(lines, ({ idHash }) => idHash), completeToUs };
  };
  const byId = await surveys.find(node, needed, flush_wait, survey);
  return byId && [...new Set(ids)].flatMap((id) => byId.get(id) ?? []);
}

/** An error loses its format string on the way from a shard, so the shards' lines are read and filed under the initial id. */
async function shardLines(server: Server, failures: TimedFailure[], scope: LookupScope): Promise<Line[]> {
  if (failures.length === 0) return [];
  const lines: Line[] = [];
  const initialId = idHashSql('initial_query_id');
  for (const node of nodesWith(scope, 'query_log', 'text_log')) {
    const shards = await server.ask(node, {
      table: 'query_log',
      columns: { own: number(idHashSql('query_id')), initial: number(initialId) },
      where: `${around(failures)} AND exception_code != 0 AND NOT is_initial_query AND ${initialId} IN ${list(failures.map(({ idHash }) => idHash))}`,
      rest: `LIMIT ${ROWS_PER_ID * failures.length}`,
    });
    const initialOf = new Map(shards.map(({ own, initial }) => [own, initial]));
    for (const line of await errorLines(server, node, scope, around(failures), [...initialOf.keys()]))
      lines.push({ ...line, idHash: initialOf.get(line.idHash)! });
  }
  return lines;
}

const isFromShard = ({ exception }: Failure) => exception.includes('Exception: Received from ');

/** The format of each failure's exception, where text_log has one that fits it. */
export async function errorFormats(
  server: Server,
  failures: readonly TimedFailure[],
  scope: LookupScope,
): Promise<(MessageFormat | undefined | typeof WAIT)[]> {
  const { node, settings } = scope;
  if (!settings.config.text_log.enabled || !hasColumn(node, 'text_log')('value1')) return failures.map(() => undefined);
  const formats: (MessageFormat | undefined | typeof WAIT)[] = [];
  for (const some of chunksOf(failures, IDS_PER_QUERY)) {
    const ids = some.filter((failure) => !isFromShard(failure)).map(({ idHash }) => idHash);
    const lines = [
      ...((await surveyedLines(server, scope, some, ids)) ??
        (await errorLines(server, node, scope, around(some), ids))),
      ...(await shardLines(server, some.filter(isFromShard), scope)),
    ];
    // The lines are sorted so that the same format is chosen in whatever order the server answered.
    lines.sort((a, b) => b.template.length - a.template.length || a.values.join().localeCompare(b.values.join()));
    const byId = groupBy(lines, ({ idHash }) => idHash);
    for (const { idHash, second, exception } of some) {
      const near = byId.get(idHash)?.filter((line) => Math.abs(line.second - second) <= LINE_WITHIN_SECONDS) ?? [];
      const unflushed = near.length === 0 && mayWait(second * 1e6, scope);
      formats.push(unflushed ? WAIT : near.find((line) => fits(exception, line)));
    }
  }
  return formats;
}
