import type { ReceivedLog, ReceivedPoint, ReceivedSpan } from '../test/support/otlp.js';

const WIDTH = 118;
const NAME = 32;
const BAR = 40;

const line = (text: string) => {
  const flat = text.replace(/\n\s*/g, ' ');
  console.log(flat.length > WIDTH ? `${flat.slice(0, WIDTH - 1)}…` : flat);
};
const ms = (us: number | undefined) => (us === undefined ? '-' : `${(us / 1000).toFixed(0)} ms`).padStart(8);

export function printSpans(spans: ReceivedSpan[]): void {
  console.log(`\n${'SPANS'.padEnd(NAME + 2)}${'USER'.padEnd(8)}${'TIME'.padStart(8)}${'CPU'.padStart(8)}`);
  for (const { name, startUs, endUs, attributes } of spans.toSorted((a, b) => a.startUs - b.startUs)) {
    line(
      `  ${name.padEnd(NAME)}${(attributes['clickhouse.user'] ?? '').padEnd(8)}${ms(endUs - startUs)}${ms(attributes['clickhouse.cpu_us'])}  ${attributes['error.type'] ?? ''}`.trimEnd(),
    );
  }
}

export function printLogs(logs: ReceivedLog[]): void {
  console.log('\nLOGS');
  for (const { severity, event, body } of logs.toSorted((a, b) => a.timeUs - b.timeUs))
    line(`  ${severity.split(' ')[0].padEnd(6)}${event.padEnd(25)}${body}`);
}

export function printWaterfall(trace: ReceivedSpan[]): void {
  const root = trace.find(({ parentSpanId }) => parentSpanId === '')!;
  const column = (us: number) =>
    Math.max(0, Math.min(BAR - 1, Math.floor((BAR * (us - root.startUs)) / (root.endUs - root.startUs))));
  console.log(`\nTRACE ${root.traceId}`);
  const print = (span: ReceivedSpan, depth: number) => {
    const bar = ' '.repeat(column(span.startUs)) + '█'.repeat(1 + column(span.endUs) - column(span.startUs));
    line(`  ${('  '.repeat(depth) + span.name).padEnd(NAME)}${bar.padEnd(BAR)}${ms(span.endUs - span.startUs)}`);
    for (const child of trace.filter(({ parentSpanId }) => parentSpanId === span.spanId)) print(child, depth + 1);
  };
  print(root, 0);
}

export function printPlan({ attributes, body }: ReceivedLog): void {
  console.log(`\nSTEPS of a query that took ${attributes['clickhouse.duration_ms']} ms`);
  for (const step of body.split('\n')) line(`  ${step}`);
}

export function printCpuSplit(points: ReceivedPoint[]): void {
  const split = new Map(
    points
      .filter(({ name }) => name === 'clickhouse.cpu.time')
      .map(({ attributes, value }) => [attributes['clickhouse.activity'], value]),
  );
  const total = [...split.values()].reduce((sum, seconds) => sum + seconds, 0);
  console.log('\nCPU');
  for (const [activity, seconds] of split)
    line(
      `  ${activity.padEnd(NAME)}${'█'.repeat(Math.round((BAR * seconds) / total)).padEnd(BAR)}${ms(seconds * 1e6)}`,
    );
}
