import { text } from '../clickhouse/columns.js';
import { SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import { list, literal } from '../clickhouse/sql.js';
import { clock } from '../clock.js';
import type { Monitor, Subject } from '../internal-events/monitor.js';
import { chunksOf, groupBy } from '../lists.js';
import { parseTable, type TableName } from '../tables/table-name.js';
import { parseUsed, type QueryUsage } from '../tables/usage-rows.js';
import { namesToLookUp, realTable, type TableFacts } from './real-table.js';

const FORGET_AFTER_MS = 3_600_000;
const PAUSE_AFTER_FAILURE_MS = 300_000;
const MAX_KNOWN = 20_000;
const NAMES_PER_STATEMENT = 500;

const IDENTIFIER = String.raw`(?:\`(?:[^\`\\\\]|\\\\.)*\`|\\w+)`;
const QUALIFIED = `${IDENTIFIER}[.]${IDENTIFIER}`;
const VIEW_TARGET = `extract(create_table_query, '^CREATE MATERIALIZED VIEW ${QUALIFIED} TO (${QUALIFIED})')`;
const SHARD_TABLE = `extractGroups(engine_full, ${literal("^Distributed[(]'[^']*', '([^'`]+)', '([^'`]+)'")})`;
const TARGET = `multiIf(engine = 'MaterializedView', ${VIEW_TARGET}, engine = 'Distributed',
  arrayStringConcat(arrayMap(part -> concat('\`', part, '\`'), ${SHARD_TABLE}), '.'), '')`;

const keyOf = ({ database, table }: TableName) => JSON.stringify([database, table]);

/** Knows which of a node's tables are views or Distributed. The server is asked only about names that are new. */
export class TableEngines {
  /** By the name as query_log spells it. Undefined for a table that is gone, or that the user may not see. */
  private readonly known = new Map<string, TableFacts | undefined>();
  private knownSince = clock.now();
  private failedAt = 0;

  constructor(
    private readonly server: Server,
    private readonly subject: Subject,
    private readonly monitor: Monitor,
  ) {}

  /** The table to which each row's CPU is booked. */
  async tablesOf(node: Node, rows: readonly QueryUsage[]): Promise<Map<QueryUsage, TableName | undefined>> {
    if (clock.now() - this.knownSince > FORGET_AFTER_MS || this.known.size > MAX_KNOWN) {
      this.known.clear();
      this.knownSince = clock.now();
    }
    const alike = [...groupBy(rows, ({ kind, used }) => kind + used).values()].map((group) => ({
      ...parseUsed(group[0]!.used),
      kind: group[0]!.kind,
      group,
    }));
    const names = [...new Set(alike.flatMap(namesToLookUp))].filter((name) => !this.known.has(name));
    try {
      if (clock.now() - this.failedAt > PAUSE_AFTER_FAILURE_MS)
        for (const some of chunksOf(names, NAMES_PER_STATEMENT)) await this.lookUp(node, some);
    } catch (error) {
      // Without an answer from the server, the rows are read again with the next poll.
      if (!(error instanceof SourceError) || (error.code === undefined && !error.silent)) throw error;
      this.failedAt = clock.now();
      this.monitor.warn(
        { ...this.subject, table: 'tables' },
        `cannot read system.tables, so CPU through views and Distributed tables may be booked to the table (multiple). ${error.message}`,
      );
    }
    const tables = new Map<QueryUsage, TableName | undefined>();
    for (const used of alike) {
      const table = realTable(used, (name) => this.known.get(name));
      for (const row of used.group) tables.set(row, table);
    }
    return tables;
  }

  private async lookUp(node: Node, names: string[]): Promise<void> {
    const parsed = names.map(parseTable);
    const among = (field: keyof TableName) => list([...new Set(parsed.map((name) => name[field]))]);
    const rows = await this.server.ask(node, {
      table: 'tables',
      columns: { database: text('database'), table: text('name'), engine: text('engine'), target: text(TARGET) },
      where: `database IN ${among('database')} AND name IN ${among('table')}`,
    });
    const found = new Map(rows.map((row) => [keyOf(row), row]));
    names.forEach((name, i) => this.known.set(name, found.get(keyOf(parsed[i]!))));
  }
}
