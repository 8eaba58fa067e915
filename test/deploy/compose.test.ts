import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { CLI } from '../support/agent.js';
import { eventually } from '../support/wait.js';
import { imageEnv } from './support/dockerfile.js';
import { inRepo, readRepo, run, scratch, start, validator, write } from './support/shell.js';
import { Site } from './support/site.js';
import { userOf } from './support/sql-users.js';

const FILE = 'deploy/compose/compose.yaml';
const { clickhouse, chtail, grafana } = parse(readRepo(FILE)).services;

test('fits the Compose schema', async () => {
  const report = await run([validator('check-jsonschema'), '--builtin-schema', 'vendor.compose-spec', inRepo(FILE)]);
  expect(report).toContain('ok');
});

test('mounts only files that exist, and publishes only on loopback', () => {
  const services = [clickhouse, chtail, grafana];
  const mounted = services.flatMap(({ volumes }) => volumes.map((volume: string) => volume.split(':')[0]));
  const local = [...mounted.filter((path) => path.startsWith('.')), `${chtail.build}/Dockerfile`];
  expect(local.filter((path) => !existsSync(inRepo(`deploy/compose/${path}`)))).toEqual([]);
  expect(services.flatMap(({ ports }) => ports).filter((port) => !port.startsWith('127.0.0.1:'))).toEqual([]);
});

test('gives Grafana the variables, plugins and directory that its provisioning names', () => {
  const read = (kind: string) => {
    const directory = `deploy/grafana/provisioning/${kind}`;
    return readdirSync(inRepo(directory)).map((file) => parse(readRepo(`${directory}/${file}`)));
  };
  const sources = read('datasources').flatMap(({ datasources }) => datasources);
  const variables = JSON.stringify(sources).match(/(?<=\$\{?)[A-Z_]+/g)!;
  expect(Object.keys(grafana.environment)).toEqual(expect.arrayContaining(variables));
  expect(grafana.environment.GF_PLUGINS_PREINSTALL_SYNC.replace(/@[\d.]+/g, '').split(',')).toEqual(
    sources.map(({ type }) => type),
  );
  expect(grafana.volumes).toContain(`../grafana/dashboards:${read('dashboards')[0].providers[0].options.path}:ro`);
});

test("a query reaches the tables that Grafana's user reads, with the users that the init script makes", async () => {
  // A stand-in for the client tells which file the script runs with which password.
  const bin = scratch();
  await run(['chmod', '+x', write(join(bin, 'clickhouse-client'), '#!/bin/sh\necho "$@"\n')]);
  const calls = await run([inRepo('deploy/compose/create-users.sh')], {
    env: { ...clickhouse.environment, PATH: bin },
  });
  const users = [...calls.matchAll(/--param_password=(\S+) --queries-file \/sql\/(\w+)\.sql/g)].map(
    ([, password, file]) => [
      /CREATE USER IF NOT EXISTS (\w+)/.exec(readRepo(`deploy/sql/${file}.sql`))![1],
      userOf(password!, file!),
    ],
  );
  const site = await Site.start(Object.fromEntries(users));

  const root = scratch();
  const [from, to] = chtail.volumes[0].split(':');
  write(join(root, to), site.adapt(readRepo(`deploy/compose/${from}`), root));
  const env = JSON.parse(site.adapt(JSON.stringify({ ...imageEnv(), ...chtail.environment }), root));
  const id = await site.query();
  start([process.execPath, CLI, 'run'], { env });

  const { CLICKHOUSE_USER: user, CLICKHOUSE_PASSWORD: password } = grafana.environment;
  const asGrafana = (sql: string) => site.server.sql(sql, { user, password, params: { max_execution_time: 60 } });
  const spans = await eventually(() => asGrafana(`SELECT traceID FROM otel.trace_view(trace_id = '${id}')`));
  expect(spans).toBe(id.replaceAll('-', ''));
  await expect(asGrafana('TRUNCATE TABLE otel.otel_traces')).rejects.toThrow(/ACCESS_DENIED|READONLY/);
  expect((await site.get('/')).status).toBe(200);
});
