import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { clock } from '../../src/clock.js';
import { parseConfig } from '../../src/load-config.js';
import { StreamScheduler } from '../../src/pipeline/stream-scheduler.js';
import { Source } from '../../src/source/source.js';
import { BacklogLimiter } from '../../src/pipeline/backlog-limiter.js';
import { State } from '../../src/state/state.js';
import { partLog } from '../../src/tables/part-log.js';
import { queryLog } from '../../src/tables/query-log.js';
import { textLog } from '../../src/tables/text-log.js';
import { READER } from '../support/clickhouse.js';
import { plantParts, plantQueries } from '../support/plant.js';
import { emptyLogs, sharedServers, WITHOUT_OWN_LINES } from '../support/scene.js';

// What a poll asks of a server where chtail is the only user, and that it still misses nothing. Polls are called one
// by one, and the agent's clock is set by hand.

const servers = sharedServers({ ...WITHOUT_OWN_LINES, flushMs: 600_000 }, { ...WITHOUT_OWN_LINES, flushMs: 600_000 });
beforeEach(() => emptyLogs(...servers));

const RECENT = 0;
const WHOLE = 60_000;

const secondsAgo = (seconds: number) => (Date.now() - 1000 * seconds) * 1000;

async function quietLane(more: object = {}) {
  let now = clock.now();
  const stopped = vi.spyOn(clock, 'now').mockImplementation(() => now);
  const config = parseConfig({ sources: [{ name: 'quiet', url: servers[0].url, ...READER, ...more }] }).sources[0];
  const source = new Source(config, []);
  onTestFinished(() => (source.close(), stopped.mockRestore()));
  const request = vi.spyOn(source.server.connection.transport, 'request');
  const received: string[] = [];
  const sink = () => async (rows: any[]) => {
    received.push(...rows.map((row) => row.part ?? row.initialId));
    return { statuses: rows.map(() => 'sent' as const) };
  };
  const monitor = { count() {}, recover() {}, warn() {}, fail: (_: unknown, message: string) => expect.fail(message) };
  const runtime = { state: State.scratch(), monitor, stopping: new AbortController().signal, once: false };
  const tables: any[] = [queryLog, partLog, textLog];
  const scheduler = new StreamScheduler(
    source,
    { name: 'backend', tables, sink, limiter: new BacklogLimiter(1) },
    runtime as never,
  );
  scheduler.markOrigins();

  /** Polls after a flush, and returns the kinds of statement that followed the heartbeat. */
  async function poll(laterMs: number): Promise<string[]> {
    now += laterMs;
    await Promise.all(servers.map((server) => server.flush()));
    const nodes = await source.discover(false);
    request.mockClear();
    expect(await scheduler.poll(nodes)).toEqual(new Set());
    return request.mock.calls.map(([sql]) =>
      sql.includes('r_found') ? 'probe' : sql.includes('r_stamps') ? 'count' : 'read',
    );
  }
  await poll(WHOLE);
  return { poll, received };
}

test('one probe covers every table that chtail itself has changed, and a count comes every tenth minute', async () => {
  const { poll, received } = await quietLane();
  expect(await poll(RECENT)).toEqual(['probe']);
  for (let minute = 1; minute < 10; minute++) expect(await poll(WHOLE)).toEqual(['probe']);
  expect(await poll(WHOLE)).toEqual(['count']);
  expect(received).toEqual([]);
});

test.each([
  ['a lone server', {}, 0],
  ['a replica', { cluster: 'default' }, 1],
])('after a lull on %s, the next poll sends a new row, and the next whole one a late row', async (_, more, node) => {
  const { poll, received } = await quietLane(more);
  await poll(WHOLE);
  await plantQueries(servers[node], 'new', { at: secondsAgo(1), set: { initial_user: `'${READER.username}'` } });
  await plantParts(servers[node], 'late', { at: secondsAgo(600) });
  await poll(RECENT);
  expect(received).toContain('new0');
  await poll(WHOLE);
  expect(received.sort()).toEqual(['late0', 'new0']);
});

test("a query with chtail's login and a copy of its query id is put off only until the next whole poll", async () => {
  const { poll, received } = await quietLane();
  await plantQueries(servers[0], 'chtail-', { at: secondsAgo(1), set: { initial_user: `'${READER.username}'` } });
  expect(await poll(RECENT)).toEqual(['probe']);
  expect(await poll(WHOLE)).toEqual(['probe', 'count', 'read']);
  expect(received).toEqual(['chtail-0']);
});
