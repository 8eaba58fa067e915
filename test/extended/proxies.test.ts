import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { READER } from '../support/clickhouse.js';
import { httpServer } from '../support/proxy.js';
import { scene, sharedServers } from '../support/scene.js';
import { runQueries } from '../support/sql-reader.js';
import { eventually } from '../support/wait.js';

// Proxies in front of a source.

const servers = sharedServers({ flushMs: 200 });

/** Answers a statement from its cache, by `keyOf` its text, unless the URL has no_cache=1. */
function cachingProxy(keyOf: (sql: string) => string): Promise<string> {
  const cache = new Map<string, string>();
  return httpServer(async (request, response) => {
    const sql = (await buffer(request)).toString();
    const { searchParams } = new URL(request.url!, 'http://proxy');
    const params = { query_id: searchParams.get('query_id')! };
    if (searchParams.has('no_cache') || !cache.has(keyOf(sql))) {
      const answer = await servers[0]
        .sql(sql, { user: READER.username, password: READER.password, params })
        .catch(String);
      cache.set(keyOf(sql), answer && `${answer}\n`);
    }
    response.end(cache.get(keyOf(sql)));
  });
}

test('a proxy that caches answers by their text has none to give', async () => {
  const { agent, receiver } = await scene(await cachingProxy((sql) => sql));
  agent.start('run');
  for (const prefix of ['first', 'second']) {
    await runQueries(servers[0], prefix, 1);
    await eventually(() => receiver.querySpan(`${prefix}0`));
  }
  expect(receiver.ids('spans', 'chtail-')).toEqual([]);
});

test('a cache that ignores comments is named, and a parameter in the url passes it by', async () => {
  const url = await cachingProxy((sql) => sql.replace(/\/\*.*?\*\//g, ''));
  const { agent, receiver } = await scene(url);
  expect(await agent.exec('check')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/come from a cache.*no_cache=1/),
  });
  const running = agent.start('run');
  await eventually(() => running.stderr.includes('come from a cache'));
  await running.stop();
  expect((await agent.json('verify')).errors).toEqual([expect.stringContaining('come from a cache')]);

  agent.config.sources[0].url = `${url}?no_cache=1`;
  const ids = await runQueries(servers[0], 'passed', 2);
  await agent.once();
  expect(receiver.ids('spans', 'passed')).toEqual(ids);
});

test("a proxy's page that repeats the request puts no secret in the log, the state or status", async () => {
  const url = await httpServer((request, response) =>
    response
      .writeHead(502)
      .end(`<td>${request.headers.authorization}</td> ${request.url} ${JSON.stringify(request.headers)}`),
  );
  const { agent } = await scene(`${url}?token=proxy-secret`);
  const running = agent.start('run');
  await eventually(() => running.stderr.includes('did not answer as ClickHouse does'));
  const outputs = [await running.stop(), await agent.exec('status'), await agent.exec('check')];
  const login = Buffer.from(`${READER.username}:${READER.password}`).toString('base64');
  for (const { stdout, stderr } of outputs) {
    expect(stdout + stderr).toContain('[hidden]');
    expect(stdout + stderr).not.toMatch(new RegExp(`${login.slice(0, 12)}|${READER.password}|proxy-secret`));
  }
});
