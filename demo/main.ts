import { Chtail, otlpTo } from '../test/support/agent.js';
import { ClickHouse, READER } from '../test/support/clickhouse.js';
import { Receiver } from '../test/support/receiver.js';
import { eventually, freePort, sleep } from '../test/support/wait.js';
import { printCpuSplit, printLogs, printPlan, printSpans, printWaterfall } from './print.js';
import { createShop, DROPPED_INSERT_NOTE, runShop, USERS } from './workload.js';

const ROWS_IN_TABLES = `SELECT (SELECT count() FROM system.query_log WHERE type != 'QueryStart' AND user != '${READER.username}')
  + (SELECT count() FROM system.text_log WHERE level <= 'Warning')
  + (SELECT count() FROM system.part_log WHERE database != 'system' AND event_type IN ('NewPart', 'MergeParts', 'MutatePart'))
  + (SELECT count() FROM system.query_views_log)
  + (SELECT count() FROM system.asynchronous_insert_log WHERE status != 'Ok')`;
/** The other logs come from a row that also gives a span. */
const EVENTS_WITHOUT_SPAN = ['clickhouse.server_log', 'clickhouse.async_insert'];

async function main(server: ClickHouse, receiver: Receiver, agent: Chtail): Promise<boolean> {
  await createShop(server);
  await server.emptyLogs();
  const insertId = await runShop(server);
  const { code, stderr } = await agent.exec('run', '--once');
  if (code !== 0) console.error(stderr);

  const spans = receiver.spans.filter(({ attributes }) => 'clickhouse.activity' in attributes);
  const logs = receiver.logs.filter(({ event }) => event !== 'db.server.top_query');
  printSpans(spans);
  printLogs(logs);
  console.log(`  (${DROPPED_INSERT_NOTE})`);
  printWaterfall(spans.filter(({ traceId }) => traceId === insertId.replaceAll('-', '')));
  const plan = logs.find(
    ({ event, attributes }) => event === 'clickhouse.query_plan' && attributes['clickhouse.user'] === 'analyst',
  );
  if (plan) printPlan(plan);
  printCpuSplit(receiver.points);
  const inTables = Number(await server.quietly(ROWS_IN_TABLES));
  const delivered = spans.length + logs.filter(({ event }) => EVENTS_WITHOUT_SPAN.includes(event)).length;
  console.log(
    `\n${inTables} rows in the log tables, ${delivered} delivered${code === 0 ? '' : ' here, but chtail reported a failure (above)'}.`,
  );
  return code === 0 && inTables === delivered;
}

async function keepRunning(server: ClickHouse, receiver: Receiver, agent: Chtail): Promise<void> {
  const listen = `127.0.0.1:${await freePort()}`;
  agent.config.http = { listen };
  const running = agent.start('run');
  await eventually(async () => (await fetch(`http://${listen}/healthz`)).ok);
  console.log(`\nStatus page: http://${listen}/\nClickHouse:  ${server.url}\nPress Ctrl-C to stop.`);
  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stop.abort());
  while (!stop.signal.aborted) {
    await server.quietly('TRUNCATE TABLE shop.orders');
    await runShop(server);
    Object.assign(receiver, { spans: [], logs: [], points: [], requests: [] });
    await sleep(5000, undefined, { signal: stop.signal }).catch(() => {});
  }
  await running.stop();
}

/** The destinations that the OTEL_* variables ask for, in the form that a config file takes. */
function ownBackend(): object[] {
  const {
    OTEL_EXPORTER_OTLP_ENDPOINT: endpoint,
    OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
    OTEL_EXPORTER_OTLP_HEADERS: headers = '',
  } = process.env;
  const pairs = [...headers.matchAll(/([^=,\s]+)\s*=([^,]*)/g)].map(([, name, value]) => [
    name,
    decodeURIComponent(value.trim()),
  ]);
  if (endpoint) console.log('Also shipping to OTEL_EXPORTER_OTLP_ENDPOINT.');
  return endpoint ? [otlpTo(endpoint, { name: 'yours', protocol, headers: Object.fromEntries(pairs) })] : [];
}

const server = await ClickHouse.start({
  users: USERS,
  with: ['query_views_log', 'asynchronous_insert_log', 'processors_profile_log'],
});
const receiver = await Receiver.start();
const agent = new Chtail({
  sources: [
    {
      name: 'demo',
      url: server.url,
      ...READER,
      poll_interval: '2s',
      flush_wait: '2s',
      query_log: { slow_threshold: '1s' },
      metrics: { interval: '5s' },
    },
  ],
  destinations: [otlpTo(receiver.url, { name: 'demo' }), ...ownBackend()],
});
try {
  console.log(`ClickHouse ${await server.quietly('SELECT version()')} is up. Running a small shop, then chtail.`);
  process.exitCode = (await main(server, receiver, agent)) ? 0 : 1;
  if (process.argv.includes('--keep')) await keepRunning(server, receiver, agent);
} finally {
  await Promise.all([agent.dispose(), receiver.stop(), server.stop()]);
}
