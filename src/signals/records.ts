import type { SpanKind } from '@opentelemetry/api';
import { RowAttributes } from './row-attributes.js';

export const SIGNALS = ['traces', 'logs', 'metrics'] as const;
export type Signal = (typeof SIGNALS)[number];
export type Temporality = 'cumulative' | 'delta';

/** An integer that a double cannot hold exactly travels as a decimal string. */
export type AttributeValue = string | number | boolean | string[] | number[];

/** A key whose value is undefined is not sent. */
export type Attributes = Record<string, AttributeValue | undefined>;

/** A plain object, or attributes that are read from a row's columns. */
export type AttributeGroup = Attributes | RowAttributes;

/** Groups with no key in common. A row's span and log share groups, which saves copying them for every row. */
export type AttributeGroups = readonly AttributeGroup[];

/** Ids are lower-case hex. */
export interface SpanContext {
  traceId: string;
  spanId: string;
}

/** Another span, which its application may have chosen not to send. */
export interface Link extends SpanContext {
  unsampled?: boolean | undefined;
}

export interface SpanEvent {
  name: string;
  timeUs: number;
  attributes: Record<string, string>;
}

/** Times are microseconds since the epoch, which a double holds exactly until the year 2255. */
export interface Span extends SpanContext {
  parentSpanId?: string | undefined;
  /** The parent is the calling application's span. */
  remoteParent?: boolean | undefined;
  name: string;
  kind: SpanKind;
  startUs: number;
  endUs: number;
  attributes: AttributeGroups;
  /** The status message. A span that has one, even an empty one, has status Error. */
  error?: string | undefined;
  events?: SpanEvent[] | undefined;
  links?: Link[] | undefined;
  /** The share of spans like this one that sampling keeps. It is left out where all are kept, and OTLP does not carry it. */
  sampleRate?: number | undefined;
}

export interface Severity {
  number: number;
  text: string;
}

/** The observed time is sent equal to `timeUs`, so that it does not change when the record is sent again. */
export interface Log {
  timeUs: number;
  severity: Severity;
  eventName: string;
  body: string;
  attributes: AttributeGroups;
  traceId?: string | undefined;
  spanId?: string | undefined;
}

export interface Histogram {
  bounds: number[];
  /** One more than `bounds`; an upper bound is inclusive. */
  counts: number[];
  sum: number;
}

export interface Point<Value> {
  attributes: Attributes;
  startUs: number;
  timeUs: number;
  value: Value;
}

interface MetricName {
  name: string;
  unit: string;
  description: string;
}

/** A sum is monotonic. */
export type Metric = MetricName &
  ({ kind: 'gauge' | 'sum'; points: Point<number>[] } | { kind: 'histogram'; points: Point<Histogram>[] });

/** The records of one request. */
export type Batch = { resource: Attributes } & (
  | { signal: 'traces'; records: Span[] }
  | { signal: 'logs'; records: Log[] }
  | { signal: 'metrics'; records: Metric[]; temporality: Temporality }
);

export const SCOPE_NAME = 'chtail';

/** Backends take a failure's type and message from this event, and not from the span's status. */
export const exceptionEvents = (timeUs: number, type: string, message: string): SpanEvent[] => [
  { name: 'exception', timeUs, attributes: { 'exception.type': type, 'exception.message': message } },
];

/** The attributes that every log has. Some backends drop a record's own event name, so it is an attribute too. */
export const logIdentity = (eventName: string, uid: string): Attributes => ({
  'log.record.uid': uid,
  'event.name': eventName,
});

export function mergeAttributes(groups: AttributeGroups): Record<string, AttributeValue> {
  const merged: Record<string, AttributeValue> = {};
  for (const group of groups) {
    if (group instanceof RowAttributes) group.copyTo(merged);
    else for (const key in group) if (group[key] !== undefined) merged[key] = group[key];
  }
  return merged;
}

export function attributeOf(groups: AttributeGroups, key: string): AttributeValue | undefined {
  for (const group of groups) {
    const value = group instanceof RowAttributes ? group.get(key) : group[key];
    if (value !== undefined) return value;
  }
  return undefined;
}
