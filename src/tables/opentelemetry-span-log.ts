import { SpanKind } from '@opentelemetry/api';
import type { z } from 'zod';
import { flag as flagColumn, json, number, text, type RowOf } from '../clickhouse/columns.js';
import { isOwnQueryId } from '../clickhouse/own.js';
import { cut } from '../clickhouse/sql.js';
import { duration } from '../config/duration.js';
import { flag } from '../config/fields.js';
import type { SourceConfig } from '../config/schema.js';
import { keys, section } from '../config/sections.js';
import { isSampled } from '../signals/ids.js';
import type { MessageContext } from '../signals/mask-message.js';
import { exceptionEvents, type AttributeValue } from '../signals/records.js';
import { hasFilters, knownOf } from './owned-row.js';
import { withoutIds } from './table-name.js';
import type { Context, HasColumn, LogTable, Settings } from './table.js';
import { exceptionBytes, exceptionText, freeText, quotedQueryText } from './text-policy.js';

const MAX_ATTRIBUTES = 64;
const KINDS = [SpanKind.INTERNAL, SpanKind.SERVER, SpanKind.CLIENT, SpanKind.PRODUCER, SpanKind.CONSUMER];
const STATEMENTS = ['db.statement', 'db.query.text', 'clickhouse.query'];
const EXCEPTION = 'clickhouse.exception';
/** These hold names, ids and addresses, which are not masked anywhere else either. */
const NAME =
  /^(?:clickhouse\.(?:\w*query_id|thread_id|user|query_status|cluster|database|table|distributed|remote|part_name)|target|client\.version|http\.(?:method|user\.agent))$/;
const ADDRESS = /^(?:clickhouse\.uri|http\.referer)$/;

const options = keys({
  enabled: flag.prefault(false).describe('Whether to read it.'),
  min_duration: duration()
    .prefault('1ms')
    .describe('Leave out shorter spans. Their children move up to the nearest span that is sent.'),
});

declare module '../config/source.js' {
  interface TableSections {
    opentelemetry_span_log: z.output<typeof options>;
  }
}

const hexOf = (column: string) => `leftPad(lower(hex(${column})), 16, '0')`;

/** What places a span in its tree. */
export const SPAN_COLUMNS = {
  traceId: text("replaceAll(toString(trace_id), '-', '')"),
  spanId: text(hexOf('span_id')),
  /** Empty for a root. */
  parentId: text(`if(parent_span_id = 0, '', ${hexOf('parent_span_id')})`),
  name: text(cut('operation_name', 256)),
  kind: number('toInt8(kind)'),
  startUs: number('start_time_us'),
  endUs: number('finish_time_us'),
};

export type ServerSpan = RowOf<typeof SPAN_COLUMNS>;

/** Where one of the server's spans goes. */
export interface SpanPlacement {
  /** The nearest span above it that is sent, or else the parent of its tree. Undefined for a root. */
  parentId: string | undefined;
  remoteParent: boolean;
  /** It is the server's span for a query that chtail has a span for, or the span of that query's request. */
  isCopy: boolean;
  /** The id of its query, or empty. */
  queryId: string;
  /** Its tree is all there and has no query in it. */
  isBackground: boolean;
}

export const kindOf = ({ kind }: ServerSpan): SpanKind => KINDS[kind] ?? SpanKind.INTERNAL;

export const isLongEnough = ({ startUs, endUs }: ServerSpan, config: SourceConfig): boolean =>
  endUs - startUs >= config.opentelemetry_span_log.min_duration * 1000;

/** Bounds the table by its sort key. The dates have a day of slack, because finish_date is in the server's zone. */
export function finishedInSeconds(from: number, to?: number): string {
  const day = (second: number) => `'${new Date(Math.max(0, second) * 1000).toISOString().slice(0, 10)}'`;
  const lower = `finish_date >= ${day(from - 86_400)} AND finish_time_us >= ${Math.max(0, from) * 1e6}`;
  return to === undefined
    ? lower
    : `${lower} AND finish_date <= ${day(to + 86_400)} AND finish_time_us < ${(to + 1) * 1e6}`;
}

const columns = (has: HasColumn, { config }: Settings) => ({
  ...SPAN_COLUMNS,
  // A query's settings are left out, because a custom one may hold anything.
  attributes: json<[string, string][]>(
    `arraySlice(arrayFilter(pair -> NOT match(pair[1], '^clickhouse[.]setting[.]'),
      arrayMap((label, content) -> [toValidUTF8(label), ${cut('content', exceptionBytes(config))}], mapKeys(attribute), mapValues(attribute))), 1, ${MAX_ATTRIBUTES})`,
  ),
  failed: flagColumn(has('status_code') ? "status_code = 'ERROR'" : '0'),
});

export type SpanRow = RowOf<ReturnType<typeof columns>>;

function attributeValue(
  key: string,
  value: string,
  known: MessageContext,
  config: SourceConfig,
): AttributeValue | undefined {
  if (value === '') return undefined;
  if (STATEMENTS.includes(key)) return quotedQueryText(value, known, config);
  if (key === EXCEPTION) return exceptionText(value, known, config);
  // A request's parameters may hold its password, so they are dropped whatever `query_text` says.
  if (ADDRESS.test(key)) return value.replace(/[?#][^]*|(?<=\/\/)[^/]*@/g, '');
  if (NAME.test(key)) return value;
  return /^\d{1,15}$/.test(value) ? Number(value) : freeText(value, known, config);
}

/** Only a query's row says whether a filter applies to it, so a span without one stays behind wherever a filter might. */
function isLeftOut(row: SpanRow, { owner }: Context, placement: SpanPlacement, config: SourceConfig): boolean {
  if (owner) return owner.own || owner.dropped;
  if (hasFilters(config) && !placement.isBackground) return true;
  return isOwnQueryId(placement.queryId) || !isSampled(row.traceId, config.query_log.sample_rate);
}

export const opentelemetrySpanLog: LogTable<SpanRow> = {
  name: 'opentelemetry_span_log',
  config: section(options)
    .prefault({})
    .describe(
      "The server's own spans, from `system.opentelemetry_span_log`, sent under chtail's span for their query.",
    ),
  signals: ['traces'],
  relation: "is the server's span",
  expected: {
    existsIf: 'it is configured and a query has come with a traceparent header',
    serverXml:
      '<engine>ENGINE = MergeTree PARTITION BY toYYYYMM(finish_date) ORDER BY (finish_date, finish_time_us)</engine>',
  },
  micros: 'toInt64(finish_time_us % 1000000)',
  identity: 'toString(trace_id), span_id',
  layout: () => ({
    second: 'toUInt32(intDiv(finish_time_us, 1000000))',
    sortKey: 'finish_date, finish_time_us',
    between: finishedInSeconds,
  }),
  filters: ({ config }) => [
    `finish_time_us >= start_time_us + ${Math.round(config.opentelemetry_span_log.min_duration * 1000)}`,
  ],
  columns,
  hasMessage: ({ attributes }) => attributes.some(([key]) => key === EXCEPTION),
  records(row, context, settings) {
    const { config } = settings;
    const { owner, placement } = context;
    if (!placement || placement.isCopy || isLeftOut(row, context, placement, config)) return {};
    const known = knownOf(placement, context, settings);
    const { sample_rate } = config.query_log;
    const attributes = Object.fromEntries(
      row.attributes.map(([key, value]) => [key, attributeValue(key, value, known, config)]),
    );
    const exception = attributes[EXCEPTION] as string | undefined;
    const errorType = exception && (/\(([A-Z][A-Z0-9_]+)\)/.exec(exception)?.[1] ?? '_OTHER');
    return {
      span: {
        traceId: owner && config.query_log.enabled ? owner.traceId : row.traceId,
        spanId: row.spanId,
        parentSpanId: placement.parentId,
        remoteParent: placement.remoteParent,
        // A table's UUID would give its spans another name on each server.
        name: withoutIds(row.name.replace(/ \([0-9a-f-]{36}\)/, '')),
        kind: kindOf(row),
        startUs: row.startUs,
        endUs: row.endUs,
        attributes: [attributes],
        error: exception ?? (row.failed ? '' : undefined),
        events: errorType ? exceptionEvents(row.endUs, errorType, exception) : undefined,
        sampleRate: owner ? owner.sampleRate : sample_rate < 1 ? sample_rate : undefined,
      },
    };
  },
};
