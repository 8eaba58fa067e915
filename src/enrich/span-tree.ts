import { SpanKind } from '@opentelemetry/api';
import type { OwnedRow } from '../tables/owned-row.js';
import { kindOf, type ServerSpan } from '../tables/opentelemetry-span-log.js';

/** A span, which names its query if it is the server's `query` span. */
export type TreeSpan = ServerSpan & Partial<OwnedRow>;
export type QuerySpan = ServerSpan & OwnedRow;

/** A span and the spans above it on its own node. */
export interface Ancestry {
  /** From the span itself upwards. */
  path: TreeSpan[];
  /** The query that the last of `path` is, or whose request it is. */
  query: QuerySpan | undefined;
  /** The parent of the last of `path`, if that is expected on this node and has not been found. */
  missing: string | undefined;
}

const keyOf = (traceId: string, spanId: string) => `${traceId} ${spanId}`;
const isQuery = (span: TreeSpan): span is QuerySpan => span.name === 'query' && Boolean(span.queryId);

/** Work that came from elsewhere: a request, a task of the DDL queue, or a Distributed table's queued insert. */
export const isEntry = (span: ServerSpan): boolean =>
  span.parentId === '' ||
  [SpanKind.SERVER, SpanKind.CONSUMER].includes(kindOf(span)) ||
  /Handler$|DDLWorker|DistributedAsyncInsert/.test(span.name);

/** The spans of one node, as far as they have been read. */
export class SpanTree {
  private readonly spans = new Map<string, TreeSpan>();
  private readonly queriesByParent = new Map<string, QuerySpan>();

  add(spans: readonly TreeSpan[]): void {
    for (const span of spans) {
      this.spans.set(keyOf(span.traceId, span.spanId), span);
      if (isQuery(span)) this.queriesByParent.set(keyOf(span.traceId, span.parentId), span);
    }
  }

  /** Goes up to the nearest query, or else to where the work entered this node. */
  ancestryOf({ traceId, spanId }: ServerSpan): Ancestry {
    const path: TreeSpan[] = [];
    for (let id = spanId; ;) {
      const span = this.spans.get(keyOf(traceId, id));
      if (!span) return { path, query: undefined, missing: id };
      // Ids that lead in a circle must not make this endless.
      if (path.includes(span)) return { path, query: undefined, missing: undefined };
      path.push(span);
      if (isQuery(span)) return { path, query: span, missing: undefined };
      if (isEntry(span)) return { path, query: this.queriesByParent.get(keyOf(traceId, id)), missing: undefined };
      id = span.parentId;
    }
  }

  /** The spans above this one, up to where the work entered this node. */
  above(span: ServerSpan): TreeSpan[] {
    const found: TreeSpan[] = [];
    for (let last = span; !isEntry(last);) {
      const parent = this.spans.get(keyOf(span.traceId, last.parentId));
      if (!parent || found.includes(parent)) break;
      found.push((last = parent));
    }
    return found;
  }
}
