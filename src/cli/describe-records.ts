import { isoMicros } from '../internal-events/status.js';
import { mergeAttributes, type Attributes, type Batch, type Log, type Metric, type Span } from '../signals/records.js';
import { printable } from './table.js';

const pairs = (attributes: Attributes) =>
  Object.entries(mergeAttributes([attributes]))
    .map(([key, value]) => `${key}=${JSON.stringify(value)}`)
    .join(' ');

function describeSpan(span: Span): string[] {
  const duration = `${((span.endUs - span.startUs) / 1000).toFixed(1)} ms`;
  return [
    `${isoMicros(span.startUs)} span ${span.name}  ${duration}${span.error === undefined ? '' : '  ERROR'}  trace=${span.traceId}`,
    `    ${pairs(mergeAttributes(span.attributes))}`,
  ];
}

function describeLog(log: Log): string[] {
  return [
    `${isoMicros(log.timeUs)} log  ${log.severity.text} ${log.eventName}  ${log.body}`,
    `    ${pairs(mergeAttributes(log.attributes))}`,
  ];
}

function describeMetric({ name, unit, points }: Metric): string[] {
  return points.map(({ attributes, timeUs, value }) => {
    const shown =
      typeof value === 'number'
        ? value
        : `count=${value.counts.reduce((sum, count) => sum + count, 0)} sum=${value.sum}`;
    return `${isoMicros(timeUs)} metric ${name}{${pairs(attributes)}} ${shown} ${unit}`.trimEnd();
  });
}

/** For a person to read. */
export function describeBatch(batch: Batch): string {
  const lines =
    batch.signal === 'traces'
      ? batch.records.flatMap(describeSpan)
      : batch.signal === 'logs'
        ? batch.records.flatMap(describeLog)
        : batch.records.flatMap(describeMetric);
  return [`# ${pairs(batch.resource)}`, ...lines].map((line) => `${printable(line)}\n`).join('');
}
