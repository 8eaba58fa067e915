import { Counter, Gauge, Registry } from 'prom-client';
import { COUNTERS, type CounterName, type Subject } from '../internal-events/monitor.js';
import { USAGE } from '../internal-events/status.js';
import { VERSION } from '../version.js';
import { overviewOf, type Observed, type Overview } from './overview.js';
import type { Reply } from './reply.js';

type Labels = Partial<Subject> & { version?: string };
type Sample = [labels: Labels, value: number];

const LABEL_NAMES = ['source', 'node', 'table', 'destination', 'version'] as const;

/** prom-client would print a missing label as "undefined". */
function labelsOf(labels: Labels): Record<string, string> {
  return Object.fromEntries(LABEL_NAMES.flatMap((name) => (labels[name] === undefined ? [] : [[name, labels[name]]])));
}

/** What a counter is expected to count, so that it is there at 0 and a rate sees its first increase. */
function expectedSubjects(name: CounterName, { sources, destinations, streams }: Overview): Subject[] {
  const shipped = streams.filter(({ destination }) => destination !== USAGE);
  if (name === 'retries') {
    const routes = sources.flatMap((source) =>
      destinations.map((to) => ({ source: source.name, destination: to.name })),
    );
    return [...routes, ...streams];
  }
  const nodes = streams.map(({ source, node }) => ({ source, node }));
  if (name === 'server_drops') return [...nodes, ...shipped.filter(({ table }) => table === 'text_log')];
  if (name === 'unlogged_queries' || name === 'impossible_values' || name === 'series_overflows') return nodes;
  // Where chtail's statements are not logged, a 0 would be a wrong figure.
  if (name === 'server_statements' || name === 'server_cpu_seconds') return [];
  return shipped;
}

/** The registry is built for each scrape, so that the series of a forgotten node go with it. */
export async function scrape(observed: Observed): Promise<Reply> {
  const registry = new Registry();
  const define = (name: string, help: string) => ({ name, help, labelNames: LABEL_NAMES, registers: [registry] });
  const counter = (name: string, help: string, samples: Sample[]) => {
    const metric = new Counter(define(name, help));
    for (const [labels, value] of samples) metric.inc(labelsOf(labels), value);
  };
  const gauge = (name: string, help: string, samples: Sample[]) => {
    const metric = new Gauge(define(name, help));
    for (const [labels, value] of samples) metric.set(labelsOf(labels), value);
  };

  const overview = overviewOf(observed);
  const { sources, destinations, streams } = overview;
  const counts = observed.monitor.counters();
  for (const [name, help] of Object.entries(COUNTERS) as [CounterName, string][]) {
    counter(`chtail_${name}_total`, help, [
      ...expectedSubjects(name, overview).map((subject): Sample => [subject, 0]),
      ...counts.filter((count) => count.name === name).map(({ subject, value }): Sample => [subject, value]),
    ]);
  }
  gauge(
    'chtail_lag_seconds',
    'How long ago the stream was last known to be complete. Absent while its source is paused or its node is gone.',
    streams.filter(({ state }) => state === 'active').map((stream) => [stream, stream.lag_seconds]),
  );
  gauge(
    'chtail_set_aside_records',
    'Refused records that are kept for chtail replay --refused.',
    streams.filter(({ destination }) => destination !== USAGE).map((stream) => [stream, stream.set_aside]),
  );
  gauge(
    'chtail_source_up',
    '1 if the source answers, or is paused.',
    sources.map(({ name, state }) => [{ source: name }, Number(state === 'up' || state === 'paused')]),
  );
  gauge(
    'chtail_source_paused',
    '1 while a Cloud service sleeps, or polling pauses to let it.',
    sources.map(({ name, state }) => [{ source: name }, Number(state === 'paused')]),
  );
  gauge(
    'chtail_node_up',
    '1 if the node answered the last poll.',
    sources.flatMap(({ name, nodes }) => nodes.map(({ id, up }): Sample => [{ source: name, node: id }, Number(up)])),
  );
  gauge(
    'chtail_destination_up',
    '0 while delivery to the destination fails.',
    destinations.map(({ name, error }) => [{ destination: name }, Number(error === undefined)]),
  );
  gauge('chtail_build_info', 'Always 1.', [[{ version: VERSION }, 1]]);

  // Not collectDefaultMetrics, whose event loop monitor wakes an idle agent 100 times a second.
  const { user, system } = process.cpuUsage();
  counter('process_cpu_seconds_total', 'User and system CPU time.', [[{}, (user + system) / 1e6]]);
  gauge('process_resident_memory_bytes', 'Resident memory.', [[{}, process.memoryUsage.rss()]]);
  gauge('process_start_time_seconds', 'Start time since the epoch.', [[{}, Math.round(performance.timeOrigin / 1000)]]);
  return { status: 200, type: registry.contentType, body: await registry.metrics() };
}
