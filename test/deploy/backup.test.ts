import { copyFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { plantQueries, secondsAgo } from '../support/plant.js';
import { newAgent, ownServers, scene } from '../support/scene.js';
import { eventually } from '../support/wait.js';
import { inRepo, readRepo, run } from './support/shell.js';

test('a backup that is taken beside the agent, as the docs say, restores and repeats only the rows since', async () => {
  const [server] = await ownServers({});
  await server.emptyLogs();
  const { agent, receiver } = await scene(server.url);
  await plantQueries(server, 'before', { at: secondsAgo(20) });
  const running = agent.start('run');
  await eventually(async () =>
    (await agent.json('status')).streams.some(({ table, cursor }: any) => table === 'query_log' && cursor),
  );
  const script = /node -e "(.*backup.*)"/.exec(readRepo('docs/deployment.md'))![1]!;
  await run([process.execPath, '-e', script.replaceAll('/var/lib/chtail', agent.stateDir)], { cwd: inRepo('.') });
  await plantQueries(server, 'after', { at: secondsAgo(5) });
  await eventually(() => receiver.querySpan('after0'));
  await running.stop();

  const restored = newAgent(agent.config);
  mkdirSync(restored.stateDir);
  copyFileSync(join(agent.stateDir, 'backup.db'), join(restored.stateDir, 'chtail.db'));
  await restored.once();
  expect(receiver.ids('spans', 'before')).toEqual(['before0']);
  expect(receiver.ids('spans', 'after')).toEqual(['after0', 'after0']);
});
