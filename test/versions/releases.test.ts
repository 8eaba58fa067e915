import { expect, test } from 'vitest';
import { lostNames, namesFrom, readRelease, RELEASES } from '../releases/releases.js';
import { ownServers, scene } from '../support/scene.js';
import { freePort } from '../support/wait.js';

test("each release's metrics of replicas and of system.asynchronous_metrics are still given", async () => {
  const [server] = await ownServers({ version: '25.8', interserverPort: await freePort() });
  await server.quietly("CREATE TABLE events (id UInt64) ENGINE = ReplicatedMergeTree('/events', 'a') ORDER BY id");
  await server.quietly('SYSTEM RELOAD ASYNCHRONOUS METRICS');
  const { agent, receiver } = await scene(server.url, { metrics: {} });
  await agent.once();
  const today = namesFrom(receiver.points.map(({ name, attributes }) => [name, Object.keys(attributes)]));
  for (const version of RELEASES)
    expect(lostNames(JSON.parse(readRelease(version, 'full-server.json')), today), version).toEqual([]);
});
