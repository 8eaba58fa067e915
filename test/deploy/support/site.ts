import { randomUUID } from 'node:crypto';
import { onTestFinished } from 'vitest';
import { ClickHouse, READER } from '../../support/clickhouse.js';
import type { UserOptions } from '../../support/clickhouse-config.js';
import { Receiver } from '../../support/receiver.js';
import { eventually, freePort } from '../../support/wait.js';
import { userOf } from './sql-users.js';

/** What surrounds a deployed agent, on loopback: a ClickHouse with the user of deploy/sql, and a backend. */
export class Site {
  private constructor(
    readonly server: ClickHouse,
    readonly backend: Receiver,
    readonly agentPort: number,
  ) {}

  static async start(users: Record<string, UserOptions> = {}): Promise<Site> {
    const chtail = userOf(READER.password, 'reader', 'reader-cluster');
    const site = new Site(
      await ClickHouse.start({ users: { chtail, ...users } }),
      await Receiver.start(),
      await freePort(),
    );
    onTestFinished(async () => void (await Promise.all([site.server.stop(), site.backend.stop()])));
    return site;
  }

  /** Configures an agent that has no file. */
  get env(): Record<string, string> {
    return {
      CLICKHOUSE_URL: this.server.url,
      CLICKHOUSE_USER: READER.username,
      CLICKHOUSE_PASSWORD: READER.password,
      OTEL_EXPORTER_OTLP_ENDPOINT: this.backend.url,
      CHTAIL_HTTP_LISTEN: `127.0.0.1:${this.agentPort}`,
    };
  }

  /** A shipped config with its addresses moved to this site, and its directories under `root`. */
  adapt(text: string, root: string): string {
    return text
      .replace(/http:\/\/[\w-]+:8123/g, this.server.url)
      .replace(/http:\/\/[\w-]+:4318/g, this.backend.url)
      .replace(/[\d.]*:9464/g, `127.0.0.1:${this.agentPort}`)
      .replace(/\/(etc|var\/lib)\/chtail\b/g, `${root}$&`);
  }

  /** Runs a query, and returns its id once it is in query_log. */
  async query(): Promise<string> {
    const id = randomUUID();
    await this.server.sql('SELECT 42', { user: 'alice', params: { query_id: id } });
    await this.server.flush();
    return id;
  }

  spanOf(queryId: string) {
    return eventually(() => this.backend.querySpan(queryId));
  }

  get(path: string): Promise<Response> {
    return eventually(() => fetch(`http://127.0.0.1:${this.agentPort}${path}`));
  }

  /** The page at `/` and what it loads, each with its status. */
  async statusPage(): Promise<Record<string, number>> {
    const page = await this.get('/');
    const files = [...(await page.text()).matchAll(/<(?:script|link)\b[^>]*?(?:src|href)="\.?\/?([^":]+)"/g)];
    const statuses = files.map(async ([, file]) => [file, (await this.get(`/${file}`)).status]);
    return { '/': page.status, ...Object.fromEntries(await Promise.all(statuses)) };
  }
}
