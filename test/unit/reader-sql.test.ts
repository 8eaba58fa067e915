import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { READER_FILE, renderReaderSql } from '../../scripts/generate-reader-sql.js';
import { grantsFor } from '../../src/check/grants.js';
import { parseConfig } from '../../src/load-config.js';

const sqlFor = (source: object, options: object = {}) =>
  grantsFor(
    parseConfig({ sources: [{ name: 'main', ...source }] }).sources[0],
    { serverVersion: '24.8', ...options },
    expect.fail,
  );
const statementsOf = (sql: string) => sql.replace(/^ *--.*/gm, '');
const url = 'http://localhost:8123';

test('reader.sql is what `npm run docs:config` writes', () => {
  expect(readFileSync(READER_FILE, 'utf8')).toBe(renderReaderSql());
});

test.each([
  ['the administrator', { url }],
  ['a Cloud API key', { cloud: { service_id: 's', key_id: 'k', key_secret: 'secret' } }],
])('the SQL for a source that logs in as %s makes another user', async (_, source) => {
  const statements = statementsOf(await sqlFor(source));
  expect(statements).toContain('CREATE USER IF NOT EXISTS chtail IDENTIFIED');
  expect(statements).not.toMatch(/\bdefault\b|ALTER USER|ON CLUSTER/);
});

test('a user who may be someone else gets the profile only by being created', async () => {
  const statements = statementsOf(await sqlFor({ url, username: "o'ps-team" }));
  expect(statements).toContain(
    "`o'ps-team` IDENTIFIED BY {password:String} SETTINGS PROFILE 'chtail_reader_o\\'ps-team';",
  );
  expect(/ALTER SETTINGS PROFILE[^;]*;/.exec(statements)![0]).not.toContain(' TO ');
});

test('the version decides on wildcards, and the config on the tables and the cluster', async () => {
  const narrow = { url, cluster: '{cluster}', text_log: { enabled: false }, metrics: { enabled: false } };
  const modern = statementsOf(await sqlFor(narrow, { serverVersion: '25.8' }));
  expect(modern).toContain("GRANT ON CLUSTER '{cluster}' SELECT ON system.query_log* TO chtail;");
  expect(modern).toContain('REMOTE ON *.*');
  expect(modern).not.toMatch(/text_log|system\.merges/);
  expect(statementsOf(await sqlFor({ url }))).not.toMatch(/_log\*|ratio_before|REMOTE/);
});
