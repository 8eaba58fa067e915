import { ClickHouse } from '../test/support/clickhouse.js';
import { secondsAgo } from '../test/support/plant.js';
import { addQueries, recordTemplates, settle } from './rows.js';
import { Sink } from './sink.js';

/** ClickHouse's default. */
export const FLUSH_MS = 7500;
export const BACKLOG_SECONDS = 300;
/** A hosted backend answers in about this time. */
export const FAR_MS = 150;

export interface Effort {
  /** Multiplies the number of rows. */
  scale: number;
  /** How often a timed run is repeated. */
  rounds: number;
}

/** One section of docs/performance.md, and the measurements that fill it. */
export interface Scenario {
  /** For `--only`. */
  name: string;
  heading: string;
  /** It runs only when it is asked for. */
  optional?: boolean;
  /** Returns the section's text. */
  run(effort: Effort): Promise<string>;
}

type Work<Result> = (server: ClickHouse, sink: Sink) => Promise<Result>;

/** A server that has the rows which `fill` adds, and has finished merging them. */
export async function withServer<Result>(
  fill: (server: ClickHouse) => Promise<void>,
  work: Work<Result>,
): Promise<Result> {
  const server = await ClickHouse.start({ flushMs: FLUSH_MS });
  try {
    await recordTemplates(server);
    await server.emptyLogs();
    await fill(server);
    await settle(server);
    return await work(server, await Sink.start());
  } finally {
    await server.stop();
  }
}

export const addBacklog = (server: ClickHouse, rows: number) =>
  addQueries(server, rows, secondsAgo(BACKLOG_SECONDS), rows / BACKLOG_SECONDS);

/** A server with `rows` queries from the last five minutes. */
export const withBacklog = <Result>(rows: number, work: Work<Result>): Promise<Result> =>
  withServer((server) => addBacklog(server, rows), work);
