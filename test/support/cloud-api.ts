import { json } from 'node:stream/consumers';
import { READER, type ClickHouse } from './clickhouse.js';
import { httpServer } from './proxy.js';

const KEY = { key_id: 'key', key_secret: 'cloud-hunter2' };

export class CloudService {
  state = 'running';
  /** The timeout in force. */
  idleTimeoutMinutes = 5;
  /** Whether it idles only through a scaling schedule that is active now, and not by its own settings. */
  scheduled = false;
  /** Whether a query to an idle service gets a 206 instead of waking it. Both are documented. */
  asksBeforeWaking = false;
  wakes = 0;
  queries = 0;
  lastQueryAt = Date.now();

  constructor(readonly nodes: ClickHouse[]) {}

  currentState(): string {
    if (this.state === 'running' && Date.now() - this.lastQueryAt > this.idleTimeoutMinutes * 60_000)
      this.state = 'idle';
    return this.state;
  }

  /** Any query resets the idle timer, and wakes an idle service. */
  touch(): void {
    if (this.currentState() === 'idle') this.wakes++;
    this.state = 'running';
    this.lastQueryAt = Date.now();
  }
}

/** A stand-in for ClickHouse Cloud's Query API and management API, in front of real nodes. */
export async function cloudApi(services: Record<string, CloudService>) {
  const managementCalls: number[] = [];
  const counts = { rateLimited: 0 };
  const url = await httpServer(async (request, response) => {
    const reply = (status: number, body: object | string) =>
      void response.writeHead(status).end(typeof body === 'string' ? body : JSON.stringify(body));
    const { pathname, searchParams } = new URL(request.url!, 'http://cloud');
    const [, id, action] =
      /^\/(?:service|v1\/organizations\/org\/services)\/(\w+)(?:\/(run|prometheus))?$/.exec(pathname) ?? [];
    const service = services[id];
    if (request.headers.authorization !== `Basic ${btoa(`${KEY.key_id}:${KEY.key_secret}`)}`)
      return reply(401, { error: 'Unauthorized' });
    if (!service) return reply(404, { error: 'Not found' });
    const state = service.currentState();

    if (action === 'run') {
      const { sql } = (await json(request)) as { sql: string };
      if (state === 'stopped') return reply(206, { data: 'Service is stopped' });
      if (state === 'idle' && service.asksBeforeWaking) return reply(206, { data: 'Confirm wake service' });
      service.touch();
      // It promises no replica and no query id, and adds the format to the statement.
      const node = service.nodes[service.queries++ % service.nodes.length];
      return node
        .sql(`${sql}\nFORMAT ${searchParams.get('format')}`, { user: READER.username, password: READER.password })
        .then(
          (rows) => reply(200, rows && `${rows}\n`),
          (error) => reply(400, { error: error.message }),
        );
    }
    if (managementCalls.push(Date.now()) > 10 && Date.now() - managementCalls.at(-11)! < 10_000)
      return (counts.rateLimited++, reply(429, { error: 'Too many requests' }));
    if (!action) {
      const { idleTimeoutMinutes } = service;
      const currentScaling = { effectiveIdleScaling: true, effectiveIdleTimeoutMinutes: idleTimeoutMinutes };
      const idling = service.scheduled
        ? { idleScaling: false, idleTimeoutMinutes: 60, currentScaling }
        : { idleScaling: true, idleTimeoutMinutes };
      return reply(200, { status: 200, result: { state, ...idling } });
    }
    const info = `# TYPE ClickHouse_ServiceInfo untyped\nClickHouse_ServiceInfo{clickhouse_service="${id}",clickhouse_cluster_status="${state}"} 1\n`;
    const replicas = service.nodes.map(
      (_, i) =>
        `ClickHouseProfileEvents_Query{clickhouse_service="${id}",hostname="replica-${i}"} ${service.queries}\n`,
    );
    return reply(
      200,
      state === 'running' ? `${info}# TYPE ClickHouseProfileEvents_Query counter\n${replicas.join('')}` : info,
    );
  });
  const source = (id: string, cloud: object = {}) => ({
    name: id,
    poll_interval: '500ms',
    flush_wait: '1s',
    cloud: { service_id: id, ...KEY, organization_id: 'org', query_url: url, api_url: url, ...cloud },
  });
  return { source, counts };
}
