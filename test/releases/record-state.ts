import { hostname } from 'node:os';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { Chtail } from '../support/agent.js';
import type { ClickHouse } from '../support/clickhouse.js';
import { Receiver } from '../support/receiver.js';
import { configOf, historyFrom, identitiesOf, nodeOf, plant, RECORDED_HOST, RECORDED_NODE } from './history.js';

/** The statements that make the same database again. */
function dump(file: string): string {
  const database = new Sqlite(file);
  const column = (sql: string) => database.prepare(sql).pluck().all() as string[];
  const pragmas = ['auto_vacuum', 'journal_mode', 'application_id', 'user_version'].map(
    (name) => `PRAGMA ${name} = ${database.pragma(name, { simple: true })}`,
  );
  const schema = column("SELECT sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite_%'");
  const rows = column("SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite_%'").flatMap(
    (table) => {
      const values = column(`SELECT name FROM pragma_table_info('${table}')`).map((name) => `quote("${name}")`);
      return column(`SELECT 'INSERT INTO ${table} VALUES (' || ${values.join(" || ', ' || ")} || ')' FROM ${table}`);
    },
  );
  database.close();
  return [...pragmas, ...schema, ...rows].map((statement) => `${statement};\n`).join('');
}

/** Takes this checkout's chtail through the history, and returns its state and the ids of the records that it made. */
export async function recordState(server: ClickHouse): Promise<{ state: string; start: number; identities: string[] }> {
  const backend = await Receiver.start();
  // The rows are recent, because an edited filter's earlier form is kept for only a week.
  const start = (Math.floor(Date.now() / 86_400_000) - 1) * 86_400;
  const history = historyFrom(start);
  const backfill = '3d';
  const agent = new Chtail(configOf(server, backend, { backfill, text_log: { level: 'warning' } }));
  const runOnce = async (rows: string[], expectedCode: number) => {
    await plant(server, rows);
    const { code, stderr } = await agent.exec('run', '--once');
    if (code !== expectedCode) throw new Error(`run --once exited ${code}:\n${stderr}`);
  };
  try {
    backend.answer = ({ body }) => (body.includes('refused0') ? { status: 400 } : undefined);
    await runOnce(history.first, 1);
    agent.config = configOf(server, backend, { backfill });
    await runOnce(history.second, 0);
    backend.answer = ({ signal }) => (signal === 'traces' ? undefined : { status: 401 });
    await runOnce(history.third, 1);

    const state = dump(join(agent.stateDir, 'chtail.db'))
      .replaceAll(await nodeOf(server), RECORDED_NODE)
      .replaceAll(`"${hostname()}"`, `"${RECORDED_HOST}"`);
    return { state, start, identities: [...new Set(backend.requests.flatMap(identitiesOf))].sort() };
  } finally {
    await agent.dispose();
    await backend.stop();
  }
}
