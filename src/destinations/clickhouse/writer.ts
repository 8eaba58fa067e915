import { createHash, randomUUID } from 'node:crypto';
import { ClickHouseError, type ClickHouseSettings } from '@clickhouse/client';
import { ownQueryId } from '../../clickhouse/own.js';
import { identifier } from '../../clickhouse/sql.js';
import { encodeRows } from './encode.js';
import { isDenied, isSchemaChange } from './failure.js';
import type { Row } from './rows.js';
import type { TableLayout, Schema } from './schema.js';
import { withoutStored } from './stored.js';
import { TRACES, type Table } from './tables.js';
import { ensureTraceViews } from './trace-views.js';

/** Whatever the user's profile says, success then means that every row is in a part. */
const INSERT_SETTINGS: ClickHouseSettings = {
  async_insert: 0,
  insert_distributed_sync: 1,
  input_format_allow_errors_num: '0',
  input_format_allow_errors_ratio: 0,
  date_time_input_format: 'best_effort',
};

/** Stores rows in one table, each once. */
export class TableWriter {
  /** How long the table keeps a row, once that is known. */
  ttlMs: number | undefined;

  private layout: Promise<TableLayout> | undefined;
  private mayRead = true;
  /** Query ids of inserts that got no answer and may still be running. */
  private readonly unanswered = new Set<string>();
  private settling: Promise<void> | undefined;
  /** The server remembers a token after its rows are deleted, and must not drop another run's replay of them. */
  private readonly tokenSalt = randomUUID();

  constructor(
    private readonly schema: Schema,
    private readonly table: Table,
    private readonly warn: (message: string) => void,
  ) {}

  /** Without rows, proves that the table exists and that the user may insert into it. */
  async write(rows: Row[]): Promise<void> {
    try {
      await this.attempt(rows);
    } catch (error) {
      if (!isSchemaChange(error)) throw error;
      await this.attempt(rows);
    }
  }

  private async attempt(rows: Row[]): Promise<void> {
    const pending = (this.layout ??= this.prepare());
    let layout: TableLayout | undefined;
    try {
      layout = await pending;
      await (rows.length > 0 ? this.store(layout, rows) : this.probe(layout));
    } catch (error) {
      const stale = !layout || isSchemaChange(error) || isDenied(error);
      if (stale && this.layout === pending) this.layout = undefined;
      throw error;
    }
  }

  private async prepare(): Promise<TableLayout> {
    const layout = await this.schema.ensure(this.table);
    this.ttlMs = layout.ttlMs;
    this.mayRead = true;
    if (this.table === TRACES) await ensureTraceViews(this.schema, layout).catch(ignoreDenial);
    return layout;
  }

  private async probe(layout: TableLayout): Promise<void> {
    await this.insert(layout, [...layout.columns.keys()], '');
    await this.ifReadable(layout, () =>
      this.schema.connection.run(`SELECT ${this.table.time} FROM ${layout.name} LIMIT 0`),
    );
  }

  private async store(layout: TableLayout, rows: Row[]): Promise<void> {
    if (this.unanswered.size > 0) await (this.settling ??= this.settle().finally(() => (this.settling = undefined)));
    const missing =
      (await this.ifReadable(layout, () => withoutStored(this.schema.connection, this.table, layout, rows))) ?? rows;
    if (missing.length === 0) return;
    const { columns, data } = encodeRows(missing, layout.columns);
    await this.insert(layout, columns, data);
  }

  /** The server refuses a query id that is in use, so this throws while an earlier insert can still add rows. */
  private async settle(): Promise<void> {
    for (const queryId of this.unanswered) {
      await this.schema.connection.run('SELECT 1', { queryId });
      this.unanswered.delete(queryId);
    }
  }

  private async ifReadable<Result>(layout: TableLayout, read: () => Promise<Result>): Promise<Result | undefined> {
    if (!this.mayRead) return undefined;
    try {
      return await read();
    } catch (error) {
      ignoreDenial(error);
      this.mayRead = false;
      this.warn(`Without SELECT on ${layout.name}, a record that is sent again may be stored twice.`);
      return undefined;
    }
  }

  private async insert(layout: TableLayout, columns: string[], data: string): Promise<void> {
    const queryId = ownQueryId();
    const token = createHash('sha256').update(this.tokenSalt).update(data).digest('hex');
    try {
      await this.schema.connection.run(
        `INSERT INTO ${layout.name} (${columns.map(identifier).join(', ')}) FORMAT JSONCompactEachRow`,
        { queryId, data, settings: { ...INSERT_SETTINGS, insert_deduplication_token: token } },
      );
    } catch (error) {
      if (!(error instanceof ClickHouseError)) this.unanswered.add(queryId);
      throw error;
    }
  }
}

function ignoreDenial(error: unknown): void {
  if (!isDenied(error)) throw error;
}
