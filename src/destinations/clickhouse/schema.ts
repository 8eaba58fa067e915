import { identifier, literal } from '../../clickhouse/sql.js';
import type { WriterConnection } from './connection.js';
import type { ColumnTypes } from './encode.js';
import { ForeignTable } from './failure.js';
import { createTableSql, qualified, type Table } from './tables.js';

/** A table as the server has it, whoever created it. */
export interface TableLayout {
  /** Quoted, with its database. */
  name: string;
  columns: ColumnTypes;
  ttlMs: number | undefined;
}

const INTERVAL_MS: Record<string, number> = { Second: 1000, Minute: 60_000, Hour: 3_600_000, Day: 86_400_000 };

/** Understands the one rule that chtail and the exporter write. Any other may move rows rather than delete them. */
function ttlOf(engine: string): number | undefined {
  const rule = / TTL [\w()]+ \+ toInterval(Second|Minute|Hour|Day)\((\d+)\)( SETTINGS |$)/.exec(engine);
  return rule ? INTERVAL_MS[rule[1]!]! * Number(rule[2]) : undefined;
}

/** The destination's database. It looks before it creates, so that a user who may only INSERT is never refused. */
export class Schema {
  constructor(
    readonly connection: WriterConnection,
    readonly database: string,
    private readonly ttlMs: number,
  ) {}

  /** The engine clause of each table and view that the user can see. */
  async engines(): Promise<Map<string, string>> {
    return new Map(
      await this.connection.select<[string, string]>(
        `SELECT name, engine_full FROM system.tables WHERE database = ${literal(this.database)}`,
      ),
    );
  }

  async create(table: Table, ttlMs = this.ttlMs): Promise<void> {
    const [database] = await this.connection.select(
      `SELECT name FROM system.databases WHERE name = ${literal(this.database)}`,
    );
    if (!database) await this.connection.run(`CREATE DATABASE IF NOT EXISTS ${identifier(this.database)}`);
    await this.connection.run(createTableSql(this.database, table, ttlMs));
  }

  /** Creates the table if it is missing, and reads what it looks like. */
  async ensure(table: Table): Promise<TableLayout> {
    let engines = await this.engines();
    if (!engines.has(table.name)) {
      await this.create(table);
      engines = await this.engines();
    }
    const columns = new Map(
      await this.connection.select<[string, string]>(
        `SELECT name, type FROM system.columns
         WHERE database = ${literal(this.database)} AND table = ${literal(table.name)}
           AND default_kind NOT IN ('MATERIALIZED', 'ALIAS')
         ORDER BY position`,
      ),
    );
    const name = qualified(this.database, table.name);
    const missing = [table.time, ...table.identity].filter((column) => !columns.has(column));
    if (missing.length > 0) {
      throw new ForeignTable(
        `${name} is not an OpenTelemetry table: it lacks ${missing.join(', ')}. Rename it, or choose another database.`,
      );
    }
    return { name, columns, ttlMs: ttlOf(engines.get(table.name) ?? '') };
  }
}
