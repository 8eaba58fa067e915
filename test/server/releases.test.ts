import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { State, type NoteKey } from '../../src/state/state.js';
import { configOf, historyFrom, identitiesOf, nodeOf, plant, RECORDED_NODE, SERVER } from '../releases/history.js';
import { outputNames } from '../releases/output-names.js';
import { lostNames, readRelease, RELEASES, type Names } from '../releases/releases.js';
import { queries } from '../releases/rows.js';
import { otlpTo } from '../support/agent.js';
import type { ReceivedPoint } from '../support/otlp.js';
import { emptyLogs, newAgent, newReceiver, sharedServers } from '../support/scene.js';
import { eventually } from '../support/wait.js';

const servers = sharedServers(SERVER);

// With planted rows only, a query_log is known to be in use by its creation, which must be clearly after the server's start.
beforeAll(async () => {
  await eventually(async () => Number(await servers[0].quietly('SELECT uptime()')) >= 2);
  await servers[0].quietly('DROP TABLE system.query_log SYNC');
  await servers[0].sql('SELECT 1');
  await servers[0].flush();
});

const EVENTS = {
  query_log: 'clickhouse.query',
  text_log: 'clickhouse.server_log',
  part_log: 'clickhouse.part',
  predicate_statistics_log: 'clickhouse.predicate',
};

const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);

/** A log's uid holds its row's hash in two halves. */
function hashIn(identity: string): number {
  const [high, low] = identity.split('-').slice(-3).map(Number);
  return high * 2 ** 26 + low;
}

test('every exit code, JSON field, route, attribute, event and metric of each release is still given', async () => {
  const today = await outputNames(servers[0]);
  for (const version of RELEASES) {
    for (const [kind, names] of Object.entries<Names>(JSON.parse(readRelease(version, 'outputs.json'))))
      expect.soft(lostNames(names, today[kind]), `${kind} of ${version}`).toEqual([]);
  }
});

describe.each(RELEASES)('the state that release %s wrote', (version) => {
  const { start, identities } = JSON.parse(readRelease(version, 'history.json')) as {
    start: number;
    identities: string[];
  };
  const iso = (minutes: number) => new Date((start + 60 * minutes) * 1000).toISOString();
  const recorded = (pattern: RegExp) => identities.filter((line) => pattern.test(line));

  beforeEach(async () => {
    await emptyLogs(servers[0]);
    await plant(servers[0], Object.values(historyFrom(start)).flat());
  });

  /** An agent on a copy of the state, with this server's node in place of the recorded one. */
  async function upgraded(adjust: (database: Sqlite.Database) => void = () => {}) {
    const backend = await newReceiver();
    const agent = newAgent(configOf(servers[0], backend));
    mkdirSync(agent.stateDir);
    const database = new Sqlite(join(agent.stateDir, 'chtail.db'));
    database.pragma('synchronous = OFF');
    database.exec(readRelease(version, 'state.sql').replaceAll(RECORDED_NODE, await nodeOf(servers[0])));
    adjust(database);
    database.close();
    return { agent, backend };
  }

  test('shows its positions and problems, accounts for every row, and gives back what was set aside', async () => {
    let notes: NoteKey[] = [];
    const { agent, backend } = await upgraded((database) => {
      notes = database.prepare<[], NoteKey>('SELECT source, node, name FROM notes').all();
    });
    const byTable = ({ streams }: any) => Object.fromEntries(streams.map((stream) => [stream.table, stream]));

    const status = await agent.json('status');
    expect(byTable(status)).toMatchObject({
      query_log: { cursor: iso(50).replace('00.000', '01.001000'), set_aside: 2 },
      text_log: { cursor: iso(51).replace('.000', '.001000'), set_aside: 0 },
      part_log: { cursor: iso(50).replace('.000', '.002000') },
      predicate_statistics_log: { cursor: iso(50).replace('.000', '.000000') },
    });
    expect(status.problems.map(({ message }) => message)).toContainEqual(expect.stringContaining('answered 401'));

    const state = State.visit(agent.stateDir)!;
    expect(notes.filter((key) => state.note(key) === undefined)).toEqual([]);
    // `verify` would ask the server about every hour since the recording, so the ledger is read directly.
    for (const [table, event] of Object.entries(EVENTS)) {
      const { ledger, setAside } = state
        .streams()
        .find(({ key }) => key.table === table && key.destination === 'backend')!;
      const minutes = [...ledger.tallies({ from: start, to: start + 3599 }).values()];
      const total = (field: 'rows' | 'checksum' | 'refused') => sum(minutes.map((minute) => minute[field]));
      const hashes = recorded(new RegExp(`^(?!in-flight)\\S+ ${event} `)).map(hashIn);
      expect(
        [
          total('rows'),
          total('checksum') % 2 ** 32,
          total('refused') + sum([...setAside.rowsByMinute({ from: start, to: start + 3599 }).values()]),
        ],
        table,
      ).toEqual([hashes.length, sum(hashes.map((hash) => hash % 2 ** 32)) % 2 ** 32, table === 'query_log' ? 1 : 0]);
    }
    state.close();

    expect(await agent.exec('replay', '--refused')).toMatchObject({ code: 0 });
    expect(identitiesOf(backend)).toEqual(recorded(/^refused0 /));
    expect(backend.logs[0].body).toBe('SELECT count() FROM shop.orders WHERE id = ?');
    expect(byTable(await agent.json('status')).query_log.set_aside).toBe(0);
  });

  test('is carried on: only the unanswered signal and new rows are sent, and the sums go on', async () => {
    const minute = Math.floor(Date.now() / 60_000) * 60;
    await plant(servers[0], [queries(minute - 600, 'reported', 1), queries(minute - 120, 'unreported', 1)]);
    const firstJobUs = await servers[0].quietly(
      'SELECT toUnixTimestamp64Micro(min(schedule_time)) FROM system.asynchronous_loader',
    );
    // Two notes are about the server's start and the last 45 minutes, so they are moved to this server's.
    const { agent, backend } = await upgraded((database) => {
      database.exec(`UPDATE notes SET value = json_set(value, '$.firstUs', ${firstJobUs}) WHERE name = 'start backend';
        UPDATE notes SET value = '${minute - 300}' WHERE name = 'top queries backend'`);
    });
    const totals = await newReceiver();
    agent.config.destinations.push(otlpTo(totals.url, { name: 'totals', signals: ['metrics'] }));
    await agent.once();

    const isNew = (line: string) => /^(un)?reported0 /.test(line);
    expect(identitiesOf(backend).filter((line) => !isNew(line))).toEqual(recorded(/^in-flight\d clickhouse\.query /));
    expect(identitiesOf(backend).filter(isNew)).toHaveLength(4);
    expect(backend.spans.map(({ name }) => name)).toEqual(['SELECT shop.orders', 'SELECT shop.orders']);
    const topQueries = backend.logs.filter(({ event }) => event === 'db.server.top_query');
    expect(topQueries.map(({ attributes }) => attributes['clickhouse.calls'])).toEqual([1]);

    // The state had counted nine queries, of which the backend had acknowledged seven.
    const queriesIn = (points: ReceivedPoint[]) =>
      sum(points.filter(({ name }) => name === 'clickhouse.query.duration').map(({ value }) => value));
    expect(queriesIn(totals.points)).toBe(9 + 2);
    expect(queriesIn(backend.points)).toBe(9 - 7 + 2);
  });

  test('belongs to rows whose records still have the same ids', async () => {
    const { agent, backend } = await upgraded();
    expect(await agent.exec('replay', '--since', iso(0), '--until', iso(60))).toMatchObject({ code: 0 });
    expect(identitiesOf(backend)).toEqual(expect.arrayContaining(identities));
  });
});
