import { join } from 'node:path';
import Database from 'better-sqlite3';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ClickHouse, FULL_VERSIONS } from '../support/clickhouse.js';
import type { Receiver } from '../support/receiver.js';
import { ownServers, scene } from '../support/scene.js';
import { freePort } from '../support/wait.js';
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
    const { statusMessage } = receiver.querySpan(id);
    return keeps.filter((wanted) => !holds(statusMessage, wanted)).map((wanted) => ({ wanted, statusMessage }));
  });
}

describe.each([...FULL_VERSIONS, '26.7'] as const)('the corpus on %s', (release) => {
  const version = release === '26.7' ? undefined : release;
  let server: ClickHouse;
  let corpus: Awaited<ReturnType<typeof runCorpus>>;
  beforeAll(async () => {
    server = await ClickHouse.start({
      version,
      textLogLevel: 'trace',
      interserverPort: version && (await freePort()),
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
    expect(lostWords(receiver, corpus.failed)).toEqual([]);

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
