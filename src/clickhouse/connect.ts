import type { SourceConfig } from '../config/schema.js';
import { CloudApi } from './cloud/api.js';
import { IdleGuard } from './cloud/idle-guard.js';
import { createQueryApiTransport } from './cloud/query-transport.js';
import { Connection } from './connection.js';
import type { TableNames } from './describe.js';
import { createHttpTransport } from './http-transport.js';
import { Server } from './server.js';

export interface Link {
  server: Server;
  /** Only with `cloud.organization_id`. */
  cloud: { api: CloudApi; guard: IdleGuard } | undefined;
  close(): void;
}

/** Sends nothing yet. */
export function connect(config: SourceConfig, tableNames: TableNames): Link {
  const transport =
    config.url === undefined ? createQueryApiTransport(config, config.cloud!) : createHttpTransport(config, config.url);
  const api = config.cloud?.organization_id === undefined ? undefined : new CloudApi(config.cloud, config);
  const cloud = api && { api, guard: new IdleGuard(api) };
  const connection = new Connection(cloud?.guard.guarding(transport) ?? transport, config);
  return {
    server: new Server(connection, config, tableNames),
    cloud,
    close() {
      connection.close();
      api?.close();
    },
  };
}

export function mayIdleUnguarded({ url, cloud }: SourceConfig): boolean {
  const isCloud = cloud !== undefined || (url !== undefined && new URL(url).hostname.endsWith('.clickhouse.cloud'));
  return isCloud && cloud?.organization_id === undefined;
}

export const IDLING_WARNING =
  'polling wakes this Cloud service and prevents it from idling, which costs money. Set cloud.organization_id, with an API key, and chtail will let it sleep.';
