import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { z } from 'zod';
import { Agent } from '../../src/agent.js';
import { grantsFor } from '../../src/check/grants.js';
import { count, text, type RowOf } from '../../src/clickhouse/columns.js';
import { commonKeys } from '../../src/config/destination.js';
import { enabled, integer, text as textKey } from '../../src/config/fields.js';
import { keys, section } from '../../src/config/sections.js';
import type { Backend } from '../../src/destinations/destination.js';
import { BACKENDS, createDestination } from '../../src/destinations/index.js';
import { Monitor } from '../../src/internal-events/monitor.js';
import { logIdentity, mergeAttributes, type Log } from '../../src/signals/records.js';
import { INFO } from '../../src/signals/severity.js';
import { State } from '../../src/state/state.js';
import { TABLES } from '../../src/tables/index.js';
import { MICROS, timeOf, uidOf, type LogTable } from '../../src/tables/table.js';
import { sourceOf } from '../support/agent.js';
import { load, refusalOf } from '../support/config.js';
import { ownServers } from '../support/scene.js';

// These are the table and the backend of docs/extending.md. Nothing but the two lists is told about them.

const options = keys({
  enabled,
  min_rows: integer(0).prefault(0).describe('Leave out a view that wrote fewer rows.'),
});

declare module '../../src/config/source.js' {
  interface TableSections {
    query_views_log: z.output<typeof options>;
  }
}

const columns = () => ({ view: text('view_name'), rows: count('written_rows') });

const queryViewsLog: LogTable<RowOf<ReturnType<typeof columns>>> = {
  name: 'query_views_log',
  config: section(options).prefault({}).describe('What each materialized view wrote.'),
  signals: ['logs'],
  relation: 'none',
  micros: MICROS,
  identity: 'initial_query_id, view_name, written_rows',
  filters: ({ config }) => [`written_rows >= ${config.query_views_log.min_rows}`],
  columns,
  records: (row) => ({
    log: {
      timeUs: timeOf(row),
      severity: INFO,
      eventName: 'clickhouse.view',
      body: row.view,
      attributes: [logIdentity('clickhouse.view', uidOf(row)), { 'clickhouse.written_rows': row.rows }],
    },
  }),
};

const stored: { bucket: string; log: Log }[] = [];

const memoryConfig = keys({
  type: z.literal('memory').describe('Keeps logs in a list.'),
  ...commonKeys,
  bucket: textKey.describe('The name that they are kept under.'),
});

const memory: Backend<z.output<typeof memoryConfig>> = {
  type: 'memory',
  config: memoryConfig,
  create: async ({ name, signals, bucket }) => ({
    name,
    signals,
    temporality: 'cumulative',
    async send(batch) {
      if (batch.signal === 'logs') stored.push(...batch.records.map((log) => ({ bucket, log })));
      return { kind: 'accepted' };
    },
    close: async () => {},
  }),
};

TABLES.push(queryViewsLog);
BACKENDS.push(memory);

const configWith = (table: object, backend: object = { bucket: 'views' }, url = 'http://localhost:8123') =>
  load(
    stringify({
      sources: [sourceOf(url, { query_views_log: table })],
      destinations: [{ name: 'own', type: 'memory', signals: ['logs'], ...backend }],
    }),
  );

test("a new table's rows reach a new backend, once each", async () => {
  const [server] = await ownServers({ with: ['query_views_log'] });
  const directory = mkdtempSync(join(tmpdir(), 'chtail-extending-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const { config } = configWith({ min_rows: 5 }, undefined, server.url);
  const insertAndShip = async (...sizes: number[]) => {
    for (const size of sizes) await server.sql(`INSERT INTO orders SELECT number FROM numbers(${size})`);
    await server.flush();
    const destinations = await Promise.all(config.destinations.map(createDestination));
    const state = State.own(directory);
    const agent = new Agent({
      config,
      destinations,
      state,
      monitor: new Monitor(pino({ enabled: false })),
      once: true,
    });
    expect(await agent.run().finally(() => state.close())).toBe(true);
    return stored
      .filter(({ log }) => log.eventName === 'clickhouse.view')
      .map(({ bucket, log }) => [bucket, log.body, mergeAttributes(log.attributes)['clickhouse.written_rows']]);
  };
  await server.sql('CREATE TABLE orders (id UInt64) ENGINE = Null');
  await server.sql('CREATE MATERIALIZED VIEW daily ENGINE = Memory AS SELECT id FROM orders');

  expect(await insertAndShip(7, 2)).toEqual([['views', 'default.daily', 7]]);
  expect(await insertAndShip(9)).toEqual([
    ['views', 'default.daily', 7],
    ['views', 'default.daily', 9],
  ]);
});

test('their config keys are validated, and have defaults', () => {
  expect(configWith({}).source.query_views_log).toEqual({ enabled: true, min_rows: 0 });
  expect(refusalOf(() => configWith({ min_rows: 'many' }))).toMatch(/query_views_log\.min_rows.*whole number/);
  expect(refusalOf(() => configWith({ min_row: 1 }))).toMatch(/query_views_log\.min_row\b.*min_rows/);
  expect(refusalOf(() => configWith({}, {}))).toMatch(/destinations\[0\]\.bucket.*required/);
  expect(refusalOf(() => configWith({}, { type: 'memry' }))).toMatch(/destinations\[0\]\.type.*memory/);
});

test('`chtail grants` grants the table, unless it is switched off', async () => {
  const sqlFor = (table: object) => grantsFor(configWith(table).source, { serverVersion: '25.8' }, () => {});
  expect(await sqlFor({})).toContain('GRANT SELECT ON system.query_views_log* TO chtail;');
  expect(await sqlFor({ enabled: false })).not.toContain('query_views_log');
});
