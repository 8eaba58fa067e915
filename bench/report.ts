import { cpus, totalmem } from 'node:os';
import type { Measured } from './contenders.js';
import type { quiet as measureQuiet } from './quiet.js';
import type * as scenarios from './scenarios.js';

type ResultOf<Name extends keyof typeof scenarios> = Awaited<ReturnType<(typeof scenarios)[Name]>>;

export interface Results {
  sideBySide: ResultOf<'sideBySide'>;
  small: ResultOf<'drainThenFollow'>;
  large: ResultOf<'drainThenFollow'>;
  down: ResultOf<'backendDown'>;
  many: ResultOf<'manySources'>;
  quiet: Awaited<ReturnType<typeof measureQuiet>>;
}

const n = (value: number, digits = 0) =>
  value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
const percent = (cores: number) => `${n(100 * cores, cores < 0.1 ? 2 : 0)}%`;
const mb = (value: number) => `${n(value)} MB`;
const span = (values: number[], digits = 0) => `${n(Math.min(...values), digits)} to ${n(Math.max(...values), digits)}`;
const table = (header: string[], rows: string[][]) =>
  [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');

export function comparison({
  rows,
  encoding,
  ceiling,
  baseline,
  chtail,
  withoutMetrics,
  traced,
}: Results['sideBySide']): string {
  const line = (name: string, { seconds, agentCpu, peakMb, serverCpu }: Measured) => [
    name,
    n(Math.round(rows / seconds / 100) * 100),
    `${n((1e6 * agentCpu) / rows, 1)} µs`,
    mb(peakMb),
    `${n((1e6 * serverCpu) / rows, 1)} µs`,
  ];
  return table(
    ['', 'Rows a second', 'Agent CPU a row', 'Peak memory', 'Server CPU a row'],
    [
      line('Ceiling', ceiling),
      line(`Baseline (${encoding})`, baseline),
      line('chtail', chtail),
      line('chtail without metrics', withoutMetrics),
      line('chtail, traced queries', traced),
    ],
  );
}

function targets({ sideBySide: { ceiling, baseline, chtail }, small, large, down, many, quiet }: Results): string {
  const most = (key: 'agentCores' | 'agentMb') => Math.max(...quiet.servers.map((each) => each[key]));
  const [speedUp, share, growth] = [
    baseline.seconds / chtail.seconds,
    ceiling.seconds / chtail.seconds,
    large.drain.seconds / small.drain.seconds,
  ];
  const rows: [string, string, boolean][] = [
    ['At least 3 times the baseline', `${n(speedUp, 1)} times`, speedUp >= 3],
    ['At least 20% of the ceiling', percent(share), share >= 0.2],
    [
      'Under 200 MB while draining',
      `${mb(small.drain.peakMb)} for ${n(small.rows)} rows, ${mb(large.drain.peakMb)} for ${n(large.rows)}`,
      Math.max(small.drain.peakMb, large.drain.peakMb) < 200,
    ],
    [
      'No more memory for ten times the rows',
      `${n(large.drain.peakMb / small.drain.peakMb, 3)} times`,
      large.drain.peakMb <= small.drain.peakMb,
    ],
    ['Time grows linearly', `${n(growth, 1)} times as long for ten times the rows`, growth <= 11],
    ['Under 200 MB while a backend is down', mb(down.peakMb), down.peakMb < 200],
    [
      'Idle: under 100 MB and 1% of a core',
      `${mb(most('agentMb'))}, ${percent(most('agentCores'))}`,
      most('agentMb') < 100 && most('agentCores') < 0.01,
    ],
    ...[true, false].map((logged): [string, string, boolean] => {
      const servers = quiet.servers.filter((each) => each.logged === logged && each.metrics);
      return [
        `A quiet server under 1% of a core, ${logged ? "logging chtail's queries" : "with `log_queries = 0` for chtail's user"}`,
        servers
          .map(({ olderRows, serverCores }) => `${percent(serverCores)} with ${n(olderRows)} older rows`)
          .join(', '),
        servers.every(({ serverCores }) => serverCores < 0.01),
      ];
    }),
    ...[small, large].map(({ perSecond, firstDelay, slowestDelay }): [string, string, boolean] => [
      `Sent within 6 s of becoming visible, at ${n(perSecond)} rows a second`,
      `${n(firstDelay, 1)} s for the first flush, then ${n(slowestDelay, 1)} s at worst`,
      Math.max(firstDelay, slowestDelay) <= 6,
    ]),
    [
      `${many.sources} sources under 300 MB`,
      `${mb(many.peakMb)}, each draining ${n(many.rows)} rows`,
      many.peakMb < 300,
    ],
  ];
  return table(
    ['Target', 'Measured', 'Met'],
    rows.map(([target, measured, met]) => [target, measured, met ? 'yes' : '**no**']),
  );
}

function limits({
  sideBySide: { rows, ceiling, baseline, chtail, withoutMetrics, chtailPeaks, encoders },
  small,
  large,
  quiet,
}: Results): string {
  const perRow = (seconds: number) => (1e6 * seconds) / rows;
  const cores = cpus().length;
  const allowed = perRow(cores * ceiling.seconds * 5);
  const left = allowed - perRow(chtail.serverCpu) - encoders.gzip;
  const flushSeconds = (large.perFlush * large.drain.seconds) / large.rows;
  return `- **The drain** is bound by CPU, and the server shares the cores. With all ${cores} always busy, 20% of the ceiling allows ${n(allowed)} µs a
  row. The server takes ${n(perRow(chtail.serverCpu))} of those, for the rows, the counts and the metrics, and gzip at least ${n(encoders.gzip)}. That leaves ${n(left)} µs where the
  agent needs ${n(perRow(chtail.agentCpu) - encoders.gzip)}, spread over encoding, garbage collection, parsing, masking, requests and start-up. In \`node --cpu-prof\`
  none of them is a fifth of the whole.
- **The metrics** read query_log twice more, for the sums and for the top queries, and the baseline has neither. Without
  them the drain is ${n(baseline.seconds / withoutMetrics.seconds, 1)} times the baseline and ${percent(ceiling.seconds / withoutMetrics.seconds)} of the ceiling, and a quiet server that logs chtail's queries spends ${percent(quiet.servers.find(({ metrics }) => !metrics)!.serverCores)} of a core.
- **The peak of memory** depends on when V8 collects, so a longer run tends to meet a higher one: ${chtailPeaks.length + 1} drains of ${n(rows)} rows
  peaked at ${span([...chtailPeaks, small.drain.peakMb])} MB. The drain of ${n(large.rows)} averaged ${mb(large.drain.earlyMb)} in its second fifth and ${mb(large.drain.lateMb)} in its last.
- **A quiet server** that logs chtail's queries is never quite quiet: it writes and merges parts of query_log and part_log for
  them, and after each flush chtail has to look whether the new rows are only its own. The queries themselves take
  ${percent(quiet.servers[0].queryCores)} of a core, by query_log. A reader that did no more than \`SELECT 1\` at each poll would cost ${percent(quiet.leastCores)} in all.
  [reader.sql](../deploy/sql/reader.sql) has the setting that stops the logging.
- **The delay** is the wait for a poll plus the time to send a flush, ${n(flushSeconds, 1)} s at ${n(large.perSecond)} rows a second. While rows are
  flowing, polls come sooner by that time; the first flush after a lull does not have this help.`;
}

export function page(results: Results): string {
  const { sideBySide, small, large } = results;
  const steady = [small, large].map(({ perSecond, rows, agentCores, serverCores, recountSeconds }) => [
    n(perSecond),
    percent(agentCores),
    percent(serverCores),
    `${n(1000 * recountSeconds)} ms for ${n(rows)} rows or more`,
  ]);
  return `# Performance

\`npm run bench\` measures all of this and writes this page, in about 30 minutes; \`-- --quick\` prints only a
smaller first table. Server, agent and receiver shared ${cpus().length} cores of ${cpus()[0].model} with ${n(totalmem() / 2 ** 30)} GiB, on
Node ${process.versions.node} and ClickHouse ${sideBySide.version}.

## Draining a backlog

${n(sideBySide.rows)} rows, the median of ${sideBySide.rounds} runs of each whole process. chtail's runs took ${span(sideBySide.chtailSeconds, 1)} s, the
baseline's ${span(sideBySide.baselineSeconds, 1)} s, and the machine's host took ${percent(sideBySide.stolen)} of the cores' time.

${comparison(sideBySide)}

- **Ceiling:** the same rows and columns, fetched in one query and thrown away.
- **Baseline:** one streamed JSONEachRow query into the OpenTelemetry SDK's tracer and logger, with the official exporters
  (the faster of JSON and protobuf) and a flush every 5,000 rows so that none is dropped. It keeps no position.
- **chtail:** its defaults: a span and a log per row, masked and gzipped, with the ledger and the usage metrics.
- **Without metrics:** \`metrics.enabled: false\`, which leaves the records that the baseline sends.
- **Traced queries:** the defaults, where one query in ten came with a \`traceparent\` header. One run.

Encoding a row's span and log takes ${n(sideBySide.encoders.own, 1)} µs with chtail's protobuf writer and ${n(sideBySide.encoders.official, 1)} µs with the official serialiser, at best.

## Keeping up

${table(['Rows a second', 'Agent, of a core', 'Server, of a core', 'The costliest recount'], steady)}

## Targets

${targets(results)}

## What limits it

${limits(results)}

## Method

Rows are copies of the query_log rows of 50 real queries of eight shapes, one of them failing, each with its start row and
with new ids, literals and figures. Every run checks that each row arrived exactly once as a span and as a log. The
receiver only stores requests until the clock has stopped.

"Keeping up" follows the drain of five minutes of rows, which are then in the window. Rows are added a flush (7.5 s) at a
time for a minute. The server's share is the CPU time of all chtail's queries in its query_log, recounts included. The
delay runs from a flush's end to the arrival of its last row.

The quiet figures are the server process's CPU time over three minutes, less that of a server without an agent.

## Sizing

- One agent's main thread is the limit, at about the drain rate above. Keep the steady rate under half of it, so that it can
  catch up; past that, run one agent per node. \`sample_rate\` saves the encoding and the sending, but every row is still read.
- Three requests of about 500 rows are in flight for each signal, so a backend that answers in 100 ms takes at most about
  15,000 rows a second from one source.
- Allow 256 MB for one source and 384 MB for fifty.
- Each destination reads the server for itself, so the server's cost and the agent's grow with their number.
- Lines and parts that name a query drain more slowly than queries, because each 500 of them cost a lookup in query_log. So
  do the shards of distributed queries, on every node, where the SQL has \`traceparent\` comments.
- A whole recount runs once a minute over \`late_window\`, and its cost grows with the rows in that. Give chtail a user of its
  own: a recount has to read the text of that user's queries.
- State takes 8 bytes for each row in \`late_window\`, per destination and once more for the metrics.
`;
}
