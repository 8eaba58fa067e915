import { execFileSync } from 'node:child_process';
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'better-sqlite3';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { isFull } from '../support/clickhouse-config.js';
import { ClickHouse, FULL_VERSIONS, NEWEST } from '../support/clickhouse.js';
import type { Receiver } from '../support/receiver.js';
import { ownServers, scene } from '../support/scene.js';
import { eventually, freePort } from '../support/wait.js';
import { MARKER, runCorpus, type Ran } from './support/masking-corpus.js';

/** Temporary directories and tables have random letters in their names. */
const withoutRandom = (text: string) => text.replace(/chtail-\w+-\w{6}|_tmp_replace_\w+/g, '');

function storedTexts(stateDir: string): string[] {
  const database = new Database(join(stateDir, 'chtail.db'), { readonly: true });
  const tables = database.prepare("SELECT name FROM sqlite_master WHERE type = 'table'").pluck().all();
  const cells = tables.flatMap((table) => database.prepare(`SELECT * FROM ${table}`).raw().all().flat());
  database.close();
  return cells.filter((cell) => typeof cell === 'string');
}

/** Every string of every request. Ids and times are left out, because their digits may be anything. */
function sentTexts({ requests }: Receiver): string[] {
  const texts = new Set<string>();
  for (const { body } of requests) {
    JSON.parse(body.toString(), (_, value) => {
      if (typeof value === 'string' && !/^[\da-f.-]{14,}$/.test(value)) texts.add(value);
      return value;
    });
  }
  return [...texts];
}

/** Ships all that the server has logged, and fails if a marker was sent, stored or logged. */
async function ship(server: ClickHouse, source: object) {
  const { agent, receiver } = await scene(server.url, source, { protocol: 'http/json' });
  agent.config.log_level = 'debug';
  const { stderr } = await agent.once();
  const texts = [...sentTexts(receiver), ...storedTexts(agent.stateDir), ...stderr.split('\n')];
  expect(texts.filter((text) => MARKER.test(withoutRandom(text)))).toEqual([]);
  return receiver;
}

const holds = (text: string, wanted: string | RegExp) =>
  typeof wanted === 'string' ? text.includes(wanted) : wanted.test(text);

function lostWords(receiver: Receiver, failed: Ran[]) {
  return failed.flatMap(({ id, keeps = [] }) => {
    const span = receiver.querySpan(id);
    const statusMessage = span.statusMessage || span.attributes['db.query.text'];
    return keeps.filter((wanted) => !holds(statusMessage, wanted)).map((wanted) => ({ wanted, statusMessage }));
  });
}

describe.each([...FULL_VERSIONS, '26.7', NEWEST] as const)('the corpus on %s', (release) => {
  const version = release === '26.7' ? undefined : release;
  let server: ClickHouse;
  let corpus: Awaited<ReturnType<typeof runCorpus>>;
  beforeAll(async () => {
    server = await ClickHouse.start({
      version,
      textLogLevel: 'trace',
      interserverPort: await freePort(),
      users: { viewer: { settings: { readonly: 1 } } },
    });
    corpus = await runCorpus(server);
  });
  afterAll(() => server.stop());

  test('fails and succeeds where it is meant to, with over 60 error codes', () => {
    expect(corpus.failed.filter(({ error }) => !error)).toEqual([]);
    expect(corpus.succeeded.filter(({ error }) => error)).toEqual([]);
    expect(new Set(corpus.failed.map(({ error }) => /Code: (\d+)/.exec(error!)?.[1])).size).toBeGreaterThan(60);
  });

  test("no value leaves, the server's sentences stay whole, and spans have true names", async () => {
    const receiver = await ship(server, { text_log: { level: 'trace' } });
    expect(lostWords(receiver, [...corpus.failed, ...corpus.succeeded])).toEqual([]);
    expect(receiver.querySpan('dialect-3-1').attributes['db.query.text']).toMatch(/^people \| where email == \?|^\?$/);
    const predicates = receiver.logs.filter(({ event }) => event === 'clickhouse.predicate').map(({ body }) => body);
    if (!isFull({ version })) expect(predicates.join()).toMatch(/equals\((?:tags\.\?|arrayElement\(tags, \?\)), \?\)/);
    expect(predicates.filter((body) => body.includes('Output nodes'))).toEqual([]);

    // A shard's format string is sought under the id of the query that it served.
    const formats =
      await server.rows(`SELECT initial_query_id AS id, message_format_string AS format FROM system.text_log
      JOIN (SELECT DISTINCT query_id, initial_query_id FROM system.query_log WHERE position(query, 'throwIf') = 0
        AND (initial_query_id, exception_code) IN (SELECT query_id, exception_code FROM system.query_log WHERE exception_code != 0)) AS queries USING query_id
      WHERE logger_name = 'executeQuery' AND level = 'Error' AND format != '' AND id LIKE 'error-%'`);
    expect(formats.length).toBeGreaterThan(100);
    const broken = formats.flatMap(({ id, format }) => {
      const { statusMessage } = receiver.querySpan(id);
      const phrases: string[] = format.split(/['`]?\{[^}]*\}['`]?/).map((text: string) => text.replace(/\.?\s*$/, ''));
      return phrases.filter((phrase) => !statusMessage.includes(phrase)).map((phrase) => ({ phrase, statusMessage }));
    });
    expect(broken).toEqual([]);
    expect(receiver.logs.map(({ body }) => body).filter((body) => body.includes('? @ 0x'))).toEqual([]);

    const misnamed = corpus.succeeded
      .map(({ id, name }) => ({ wanted: name, name: receiver.querySpan(id).name }))
      .filter(({ wanted, name }) => wanted && !(typeof wanted === 'string' ? name === wanted : wanted.test(name)));
    expect(misnamed).toEqual([]);
    expect(receiver.spans.map(({ name }) => name).filter((name) => /`|[\da-f]{8}/.test(name))).toEqual([]);
    const early = corpus.failed.find(({ sql }) => sql.startsWith('SELECT emial FROM shop.people'))!;
    expect(receiver.querySpan(early.id).name).toBe('SELECT shop.people');
  });

  test('without text_log, no value leaves and the common errors still read well', async () => {
    expect(lostWords(await ship(server, { text_log: { enabled: false } }), corpus.failed)).toEqual([]);
  });

  test('with `query_text: none`, no statement leaves either', async () => {
    const receiver = await ship(server, { query_text: 'none' });
    expect(sentTexts(receiver).filter((text) => /SELECT .* FROM shop\.(people|everyone)/.test(text))).toEqual([]);
  });
});

test.each(FULL_VERSIONS)('on %s, a masking rule that takes a quote exposes no other value', async (version) => {
  const rule = String.raw`<regexp>(^|\D)\d{3}-\d{2}-\d{4}($|\D)</regexp><replace>000-00-0000</replace>`;
  const xml = `<query_masking_rules><rule><name>ssn</name>${rule}</rule></query_masking_rules>`;
  const [server] = await ownServers({ version, xml, textLogLevel: 'trace' });
  await server.quietly('CREATE TABLE people (ssn String, note String) ENGINE = MergeTree ORDER BY ssn');
  const values = [
    '123-45-6789 zq1 zq2',
    'zq1 zq2 123-45-6789',
    '123-45-6789',
    '123-45-6789 zq1 zq2 zq3 123-45-6789',
    '%zq1 zq2%',
  ];
  for (const [i, first] of values.entries()) {
    for (const [j, last] of values.entries()) {
      const where = `WHERE ssn = '${first}' AND note IN ('zq4@example.com', '/zq5/') AND note != '${last}'`;
      await server.sql(`SELECT note FROM people ${where}`, { params: { query_id: `fine-${i}-${j}` } });
      await server.sql(`SELECT nota FROM people ${where}`).catch(() => {});
    }
  }
  await server.flush();
  const receiver = await ship(server, { text_log: { level: 'trace' } });
  expect(receiver.querySpan('fine-0-4').attributes['db.query.text']).toBe('SELECT note FROM people WHERE ssn = ?');
});

const linesOf = ({ logs }: Receiver, id?: string) =>
  logs.filter(
    ({ event, attributes }) => event === 'clickhouse.server_log' && (!id || attributes['clickhouse.query_id'] === id),
  );

describe.each([...FULL_VERSIONS, NEWEST] as const)('on %s', (version) => {
  test('the lines of queries that have no row hold no value, and under a filter no name', async () => {
    const users = { viewer: { settings: { readonly: 1 } } };
    const [server] = await ownServers({ version, textLogLevel: 'debug', interserverPort: await freePort(), users });
    await runCorpus(server, { log_queries: 0 });
    const unlogged = (sql: string, query_id: string) =>
      server.sql(sql, { user: 'bob', params: { log_queries: 0, query_id } }).catch(() => {});
    await unlogged('SELECT salary FROM secret_table', 'table');
    await unlogged('SELECT salary FROM shop.people', 'column');
    await unlogged('SELECT toUInt8(pan) FROM `pay-eu`.cards WHERE id = 1', 'read');
    await unlogged("SELECT * FROM file('user/table/zq1.csv')", 'path');
    await server.quietly('SYSTEM FLUSH LOGS');

    const open = await ship(server, { text_log: { level: 'debug' } });
    expect(linesOf(open, 'table').find(({ severity }) => severity === 'ERROR 17')!.body).toContain('secret_table');
    expect(linesOf(open, 'path').filter(({ body }) => /user\/|\/table/.test(body))).toEqual([]);

    for (const query_text of ['sanitized', 'raw']) {
      const source = { query_text, text_log: { level: 'debug' }, query_log: { exclude_users: ['bob'] } };
      const { agent, receiver } = await scene(server.url, source);
      await agent.once();
      const lines = ['table', 'column', 'read', 'path'].flatMap((id) => linesOf(receiver, id));
      const texts = lines.map(({ body, attributes }) => `${attributes['clickhouse.logger']} ${body}`);
      expect(texts.filter((text) => /salary|secret_table|people|shop|cards|pay-eu|bob|zq/.test(text))).toEqual([]);
      expect(linesOf(receiver, 'table').find(({ severity }) => severity === 'ERROR 17')!.body).toMatch(
        /^Code: 60\. DB::Exception: Unknown table expression identifier .*\(UNKNOWN_TABLE\)/,
      );
    }
  });
});

describe.each(FULL_VERSIONS)('on %s', (version) => {
  test("a stale dictionary, a broken part and a table's UUID are named", async () => {
    const [server] = await ownServers({ version });
    const attempt = (sql: string, query_id = '') => server.sql(sql, { params: { query_id } }).catch(() => {});
    await attempt(
      'CREATE TABLE t (id UInt64) ENGINE = MergeTree PARTITION BY (id % 2, id % 3) ORDER BY id AS SELECT 7',
    );
    await attempt(
      "CREATE DICTIONARY rates (id UInt64) PRIMARY KEY id SOURCE(CLICKHOUSE(TABLE 't')) LAYOUT(FLAT()) LIFETIME(0)",
    );
    await attempt('SYSTEM RELOAD DICTIONARY rates');
    const [{ path, uuid }] = await server.rows(
      "SELECT path, (SELECT uuid FROM system.tables WHERE name = 't') AS uuid FROM system.parts WHERE table = 't'",
    );
    for (const file of readdirSync(path).filter((name) => name.endsWith('.bin')))
      writeFileSync(join(path, file), Buffer.alloc(statSync(join(path, file)).size));
    await attempt('SELECT sum(id) FROM t', 'broken');
    await attempt('SYSTEM RELOAD DICTIONARY rates');
    await attempt(`CREATE TABLE twin UUID '${uuid}' (id UInt64) ENGINE = Log`, 'twin');
    await server.flush();

    const receiver = await ship(server, {});
    expect(receiver.querySpan('broken').statusMessage).toContain(`from part ${path} in table default.t (${uuid})`);
    expect(receiver.querySpan('twin').statusMessage).toContain(uuid);
    expect(linesOf(receiver).find(({ body }) => body.includes('external dictionary'))).toMatchObject({
      body: expect.stringMatching(/^Could not update external dictionary '[\da-f-]{36}', leaving the previous version/),
      attributes: { 'clickhouse.database': 'default', 'clickhouse.dictionary': 'rates' },
    });
  });

  test('the statement that a crashing server quotes is masked, and dropped where a filter may apply', async () => {
    const [server] = await ownServers({ version, flushMs: 100 });
    const sql = 'select count() from system.numbers where sipHash64(number) = 7654321 -- for zq1@example.com';
    server.sql(sql, { params: { query_id: 'last', max_threads: 1, max_rows_to_read: '765432100000' } }).catch(() => {});
    const thread = await eventually(() =>
      server.quietly("SELECT thread_ids[1] FROM system.processes WHERE query_id = 'last' AND read_rows > 0"),
    );
    // The signal must reach the query's own thread, which only tgkill can choose.
    execFileSync('python3', ['-c', `import ctypes; ctypes.CDLL(None).tgkill(${server.pid}, ${thread}, 11)`]);
    await eventually(() => server.quietly("SELECT 1 FROM system.text_log WHERE message LIKE 'Changed settings%'"));
    await server.kill();
    await server.boot();

    const quoted = async (source: object) =>
      /\(query: (.*)\) Received signal Segmentation fault \(11\)/.exec(
        linesOf(await ship(server, source))
          .map(({ body }) => body)
          .join('\n'),
      )?.[1];
    expect(await quoted({})).toBe('select count() from system.numbers where sipHash64(number) = ?');
    expect(await quoted({ query_text: 'none' })).toBe('?');
    expect(await quoted({ query_log: { exclude_users: ['bob'] } })).toBe('?');
  });
});
