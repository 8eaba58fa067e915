import { afterAll, beforeAll, onTestFailed, onTestFinished } from 'vitest';
import { Chtail, otlpTo, sourceOf } from './agent.js';
import type { ServerOptions } from './clickhouse-config.js';
import { ClickHouse } from './clickhouse.js';
import { Receiver } from './receiver.js';

/** For tests that count logs exactly, which a chance warning of the server's would upset. */
export const WITHOUT_OWN_LINES = { textLogLevel: 'fatal' };

/** Servers for a whole file, in one cluster. The list fills before the first test. */
export function sharedServers(...nodes: Partial<ServerOptions>[]): ClickHouse[] {
  const servers: ClickHouse[] = [];
  beforeAll(async () => {
    servers.push(...(await ClickHouse.cluster(nodes)));
    await Promise.all(servers.map((server) => server.flush()));
  });
  afterAll(() => Promise.all(servers.map((server) => server.stop())));
  return servers;
}

/** Servers for one test, in one cluster. Their log tables exist. */
export async function ownServers(...nodes: Partial<ServerOptions>[]): Promise<ClickHouse[]> {
  const servers = await ClickHouse.cluster(nodes);
  onTestFinished(async () => void (await Promise.all(servers.map((server) => server.stop()))));
  await Promise.all(servers.map((server) => server.flush()));
  return servers;
}

export const emptyLogs = (...servers: ClickHouse[]) => Promise.all(servers.map((server) => server.emptyLogs()));

export async function newReceiver(...options: Parameters<typeof Receiver.start>): Promise<Receiver> {
  const receiver = await Receiver.start(...options);
  onTestFinished(() => receiver.stop());
  return receiver;
}

export function newAgent(config: any, env?: Record<string, string>): Chtail {
  const agent = new Chtail(config, env);
  onTestFinished(() => agent.dispose());
  onTestFailed(() => console.error(agent.recentLogs));
  return agent;
}

/** An agent from `url` to a new receiver. Metrics are off unless `source` has them. */
export async function scene(url: string, source: object = {}, destination: object = {}) {
  const receiver = await newReceiver();
  const agent = newAgent({
    sources: [sourceOf(url, { metrics: { enabled: false }, asynchronous_loader: { enabled: false }, ...source })],
    destinations: [otlpTo(receiver.url, destination)],
  });
  return { receiver, agent };
}

/** The messages in an agent's log that match. */
export function logged(stderr: string, pattern: RegExp): string[] {
  const lines = stderr.split('\n').filter((line) => line.startsWith('{'));
  return lines.map((line) => JSON.parse(line).msg as string).filter((message) => pattern.test(message));
}
