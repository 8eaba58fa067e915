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
  min_files: integer(0).prefault(0).describe('Leave out a backup of fewer files.'),
});

declare module '../../src/config/source.js' {
  interface TableSections {
    backup_log: z.output<typeof options>;
  }
}

const columns = () => ({ name: text('name'), files: count('num_files') });

const backupLog: LogTable<RowOf<ReturnType<typeof columns>>> = {
  name: 'backup_log',
  config: section(options).prefault({}).describe('Each backup that was made.'),
  signals: ['logs'],
  relation: 'none',
  micros: MICROS,
  identity: 'id, toInt8(status)',
  filters: ({ config }) => [`status = 'BACKUP_CREATED' AND num_files >= ${config.backup_log.min_files}`],
  columns,
  records: (row) => ({
    log: {
      timeUs: timeOf(row),
      severity: INFO,
      eventName: 'clickhouse.backup',
      body: row.name,
      attributes: [logIdentity('clickhouse.backup', uidOf(row)), { 'clickhouse.files': row.files }],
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

TABLES.push(backupLog);
BACKENDS.push(memory);

const configWith = (table: object, backend: object = { bucket: 'backups' }, url = 'http://localhost:8123') =>
  load(
    stringify({
      sources: [sourceOf(url, { backup_log: table })],
      destinations: [{ name: 'own', type: 'memory', signals: ['logs'], ...backend }],
    }),
  );

test("a new table's rows reach a new backend, once each", async () => {
  const [server] = await ownServers({ with: ['backup_log'] });
  const directory = mkdtempSync(join(tmpdir(), 'chtail-extending-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const { config } = configWith({ min_files: 2 }, undefined, server.url);
  const backUpAndShip = async (...backups: string[]) => {
    for (const tables of backups) await server.sql(`BACKUP ${tables} TO Null`);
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
      .filter(({ log }) => log.eventName === 'clickhouse.backup')
      .map(({ bucket, log }) => [bucket, log.body, mergeAttributes(log.attributes)['clickhouse.files']]);
  };
  for (const name of ['a', 'b', 'c']) await server.sql(`CREATE TABLE ${name} (id UInt64) ENGINE = Null`);

  expect(await backUpAndShip('TABLE a, TABLE b', 'TABLE c')).toEqual([['backups', '`Null`', 2]]);
  expect(await backUpAndShip('TABLE a, TABLE b, TABLE c')).toEqual([
    ['backups', '`Null`', 2],
    ['backups', '`Null`', 3],
  ]);
});

test('their config keys are validated, and have defaults', () => {
  expect(configWith({}).source.backup_log).toEqual({ enabled: true, min_files: 0 });
  expect(refusalOf(() => configWith({ min_files: 'many' }))).toMatch(/backup_log\.min_files.*whole number/);
  expect(refusalOf(() => configWith({ min_file: 1 }))).toMatch(/backup_log\.min_file\b.*min_files/);
  expect(refusalOf(() => configWith({}, {}))).toMatch(/destinations\[0\]\.bucket.*required/);
  expect(refusalOf(() => configWith({}, { type: 'memry' }))).toMatch(/destinations\[0\]\.type.*memory/);
});

test('`chtail grants` grants the table, unless it is switched off', async () => {
  const sqlFor = (table: object) => grantsFor(configWith(table).source, { serverVersion: '25.8' }, () => {});
  expect(await sqlFor({})).toContain('GRANT SELECT ON system.backup_log* TO chtail;');
  expect(await sqlFor({ enabled: false })).not.toContain('backup_log');
});
