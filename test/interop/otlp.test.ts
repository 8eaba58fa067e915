import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { mergeAttributes, SCOPE_NAME, type Batch } from '../../src/signals/records.js';
import { VERSION } from '../../src/version.js';
import { Collector, PROTOCOLS } from '../support/collector.js';
import { everySignal, metrics, range } from '../support/sample-batches.js';
import { eventually } from '../support/wait.js';
import { deliver, openDestination } from './destinations.js';

// The file exporter's OTLP JSON is read back into chtail's own record types, and must equal what was sent.

function valueOf(value: any): unknown {
  if ('arrayValue' in value) return (value.arrayValue.values ?? []).map(valueOf);
  return 'intValue' in value ? Number(value.intValue) : Object.values(value)[0];
}

const attributesOf = ({ attributes = [] }: any) =>
  Object.fromEntries(attributes.map(({ key, value }: any) => [key, valueOf(value)]));

function microsOf(nanos: string): number {
  expect(nanos).toMatch(/000$/);
  return Number(nanos.slice(0, -3));
}

function spanOf(span: any) {
  return {
    traceId: span.traceId,
    spanId: span.spanId,
    parentSpanId: span.parentSpanId || undefined,
    name: span.name,
    // The protocol counts kinds from 1, the API from 0.
    kind: span.kind - 1,
    startUs: microsOf(span.startTimeUnixNano),
    endUs: microsOf(span.endTimeUnixNano),
    attributes: attributesOf(span),
    error: span.status?.code === 2 ? span.status.message : undefined,
    events: span.events?.map((event: any) => ({
      name: event.name,
      timeUs: microsOf(event.timeUnixNano),
      attributes: attributesOf(event),
    })),
    links: span.links?.map(({ traceId, spanId }: any) => ({ traceId, spanId })),
  };
}

function logOf(log: any) {
  expect(log.observedTimeUnixNano).toBe(log.timeUnixNano);
  return {
    timeUs: microsOf(log.timeUnixNano),
    severity: { number: log.severityNumber, text: log.severityText },
    eventName: log.eventName,
    body: valueOf(log.body),
    attributes: attributesOf(log),
    traceId: log.traceId || undefined,
    spanId: log.spanId || undefined,
  };
}

function pointOf(point: any) {
  return {
    attributes: attributesOf(point),
    startUs: microsOf(point.startTimeUnixNano),
    timeUs: microsOf(point.timeUnixNano),
    value: point.bucketCounts
      ? { bounds: point.explicitBounds, counts: point.bucketCounts.map(Number), sum: point.sum }
      : point.asDouble,
  };
}

function metricOf({ name, unit, description, ...data }: any) {
  const kind = ['gauge', 'sum', 'histogram'].find((key) => key in data)!;
  if (kind === 'sum') expect(data.sum.isMonotonic).toBe(true);
  return { name, unit, description, kind, points: data[kind].dataPoints.map(pointOf) };
}

function batchOf(request: any) {
  const [group] = request.resourceSpans ?? request.resourceLogs ?? request.resourceMetrics;
  const [scoped] = group.scopeSpans ?? group.scopeLogs ?? group.scopeMetrics;
  expect(scoped.scope).toEqual({ name: SCOPE_NAME, version: VERSION });
  const resource = attributesOf(group.resource);
  if (scoped.spans) return { signal: 'traces', resource, records: scoped.spans.map(spanOf) };
  if (scoped.logRecords) return { signal: 'logs', resource, records: scoped.logRecords.map(logOf) };
  const [, { sum }, { histogram }] = scoped.metrics;
  expect(histogram.aggregationTemporality).toBe(sum.aggregationTemporality);
  const temporality = ['unspecified', 'delta', 'cumulative'][sum.aggregationTemporality];
  return { signal: 'metrics', resource, temporality, records: scoped.metrics.map(metricOf) };
}

function withMergedAttributes(batch: Batch) {
  if (batch.signal === 'metrics') return batch;
  const records = batch.records.map((record) => ({ ...record, attributes: mergeAttributes(record.attributes) }));
  return { ...batch, records };
}

const cases = PROTOCOLS.flatMap((protocol) => ['gzip', 'none'].map((compression) => ({ protocol, compression })));

test.each(cases)('every signal survives $protocol with compression $compression', async (settings) => {
  const collector = await Collector.start({
    exporters: { file: { path: '${env:COLLECTOR_DIR}/out.jsonl', flush_interval: '50ms' } },
  });
  onTestFinished(() => collector.stop());
  const endpoint = collector.endpoint(settings.protocol);
  const destination = await openDestination({ type: 'otlp', endpoint, ...settings });
  const sent: Batch[] = [...everySignal(range(0, 1000)), { ...metrics([0]), temporality: 'delta' }];

  await deliver(destination, [...everySignal([]), ...sent]);

  const lines = await eventually(() => {
    const complete = readFileSync(join(collector.directory, 'out.jsonl'), 'utf8').split('\n').slice(0, -1);
    return complete.length >= sent.length ? complete : undefined;
  });
  expect(lines.map((line) => batchOf(JSON.parse(line)))).toEqual(sent.map(withMergedAttributes));
});
