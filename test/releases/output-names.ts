// Runs this checkout's chtail on rows that have every field, and finds the names in what it gives out.
import { Chtail, otlpTo, sourceOf } from '../support/agent.js';
import type { ClickHouse } from '../support/clickhouse.js';
import { samplesOf, watch } from '../support/observe.js';
import type { ReceivedSpan } from '../support/otlp.js';
import { Receiver } from '../support/receiver.js';
import { freePort } from '../support/wait.js';
import { namesFrom, type Names } from './releases.js';
import { lines, parts, predicates, queries } from './rows.js';

const ROUTES = ['/', '/healthz', '/readyz', '/metrics', '/api/status', '/api/usage', '/api/shapes'];

async function plantEveryField(server: ClickHouse): Promise<void> {
  const second = Math.floor(Date.now() / 1000) - 180;
  const failed = { exception: "'Code: 241. DB::Exception: Memory limit exceeded. (MEMORY_LIMIT_EXCEEDED)'" };
  const statements = [
    queries(second, 'query', 2, { log_comment: `'{"team":"billing"}'` }),
    queries(second, 'failed', 1, { ...failed, type: "'ExceptionWhileProcessing'", exception_code: 241 }),
    queries(second + 1, 'third-user', 1, { user: "'bob'", initial_user: "'bob'" }),
    queries(second + 2, 'fourth-user', 1, { user: "'carol'", initial_user: "'carol'" }),
    lines(second, 'line', 1, { query_id: "'query0'" }),
    parts(second, 'merged', 1),
    parts(second, 'failed', 1, { ...failed, error: 241 }),
    parts(second, 'repeated', 1, { event_type: "'NewPart'", query_id: "'query0'", error: 389 }),
    predicates(second, 'query', 1),
    'CREATE TABLE default.events ENGINE = MergeTree ORDER BY id AS SELECT 1 AS id',
    'CREATE DICTIONARY default.names (id UInt64, name String) PRIMARY KEY id SOURCE(NULL()) LAYOUT(FLAT()) LIFETIME(0)',
  ];
  for (const statement of statements) await server.quietly(statement);
}

function kindOf({ name, attributes }: ReceivedSpan): string {
  if ('clickhouse.query_type' in attributes) return 'query';
  if ('clickhouse.part_name' in attributes) return 'part';
  return 'clickhouse.job.id' in attributes ? 'loader job' : name;
}

function attributesIn({ spans, logs }: Receiver): Names {
  return namesFrom([
    ...[...spans, ...logs].map(({ resource }) => ['resource', Object.keys(resource)] as [string, string[]]),
    ...spans.map((span) => [`span ${kindOf(span)}`, Object.keys(span.attributes)] as [string, string[]]),
    ...logs.map((log) => [`log ${log.event}`, Object.keys(log.attributes)] as [string, string[]]),
  ]);
}

async function routesOf(served: Awaited<ReturnType<typeof watch>>, node: string): Promise<string[]> {
  const answers = await Promise.all(ROUTES.map((route) => served.get(`${route}?source=test&node=${node}`)));
  return ROUTES.filter((_, i) => answers[i].status === 200);
}

async function exitCodesOf(agent: Chtail): Promise<Names> {
  const broken = new Chtail({ ...agent.config, sources: [{ name: 'test' }] });
  const down = new Chtail({ ...agent.config, sources: [sourceOf(`http://127.0.0.1:${await freePort()}`)] });
  const cases = {
    'a valid config': agent.exec('check', '--offline'),
    'an unknown flag': agent.exec('run', '--twice'),
    'an invalid config': broken.exec('run'),
    'a server that is down': down.exec('check'),
  };
  const codes = await Promise.all(
    Object.entries(cases).map(async ([name, run]) => [String((await run).code), [name]] as [string, string[]]),
  );
  await Promise.all([broken.dispose(), down.dispose()]);
  return namesFrom(codes);
}

export async function outputNames(server: ClickHouse): Promise<Record<string, Names>> {
  await plantEveryField(server);
  const receiver = await Receiver.start();
  const source = {
    backfill: '10m',
    query_log: { comment_keys: ['team'] },
    metrics: { max_series: 2 },
  };
  const agent = new Chtail({ sources: [sourceOf(server.url, source)], destinations: [otlpTo(receiver.url)] });
  try {
    await agent.once();
    const served = await watch(agent);
    await served.ready();
    const routes = await routesOf(served, receiver.points[0].resource['service.instance.id']);
    const samples = samplesOf((await served.get('/metrics')).text);
    await served.running.stop();
    const [status, verify, exitCodes] = await Promise.all([
      agent.json('status'),
      agent.json('verify'),
      exitCodesOf(agent),
    ]);
    const fieldsOf = (value: object) => Object.keys(value).filter((key) => key !== 'code');
    return {
      exitCodes,
      jsonFields: {
        status: fieldsOf(status),
        'status streams': fieldsOf(status.streams[0]),
        verify: fieldsOf(verify),
        'verify streams': fieldsOf(verify.streams[0]),
      },
      routes: { GET: routes },
      prometheusMetrics: namesFrom(samples.map(({ name, labels }) => [name, Object.keys(labels)])),
      attributes: attributesIn(receiver),
      metrics: namesFrom(
        receiver.points.map(({ name, kind, unit, attributes }) => [
          `${name} (${[kind, unit].filter(Boolean).join(', ')})`,
          Object.keys(attributes),
        ]),
      ),
    };
  } finally {
    await agent.dispose();
    await receiver.stop();
  }
}
