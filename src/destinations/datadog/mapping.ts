import { SpanKind } from '@opentelemetry/api';
import { attributeOf, type Attributes, type Batch, type Log, type Span } from '../../signals/records.js';
import { withShortKeys } from './short-keys.js';

const ENV_TAG = 'env:';

/** Datadog copies the severity text into `status` as it is, and a search matches only its own lower-case words. */
const STATUSES: Record<string, string> = { FATAL: 'emergency', TRACE: 'debug' };

/** Adds what Datadog reads its source, env, tags, operation and resource from. Service and host need nothing. */
export function forDatadog(batch: Batch, configuredTags: readonly string[]): Batch {
  // Datadog makes its own `env` tag from the attribute, and a record must not get two. The source's is the more specific.
  const tags = configuredTags.filter((tag) => !tag.startsWith(ENV_TAG));
  const env =
    batch.resource['deployment.environment.name'] ??
    batch.resource['deployment.environment'] ??
    configuredTags.findLast((tag) => tag.startsWith(ENV_TAG))?.slice(ENV_TAG.length);
  const resource = { ...batch.resource, 'deployment.environment.name': env };

  if (batch.signal === 'logs') {
    const ddtags = tags.join(',') || undefined;
    const records = batch.records.map((log) => datadogLog(log, ddtags));
    return { ...batch, resource: { 'datadog.log.source': 'clickhouse', ...resource }, records };
  }
  const tagged = { ...tagAttributes(tags), ...resource };
  if (batch.signal === 'metrics') return { ...batch, resource: tagged };
  return { ...batch, resource: tagged, records: batch.records.map(datadogSpan) };
}

function tagAttributes(tags: readonly string[]): Attributes {
  return Object.fromEntries(
    tags.map((tag) => {
      const [key = '', ...value] = tag.split(':');
      return [key, value.join(':') || 'true'];
    }),
  );
}

function datadogLog(log: Log, ddtags: string | undefined): Log {
  const standard = {
    ddtags,
    // Only recent Agents keep the event name of the record itself.
    'evt.name': log.eventName,
    'error.kind': attributeOf(log.attributes, 'error.type'),
    'logger.name': attributeOf(log.attributes, 'clickhouse.logger'),
  };
  const { number, text } = log.severity;
  const severity = { number, text: STATUSES[text] ?? text.toLowerCase() };
  return { ...log, severity, attributes: [...log.attributes.map(withShortKeys), standard] };
}

function datadogSpan(span: Span): Span {
  const standard = {
    'operation.name': `clickhouse.${operationOf(span)}`,
    // Without a resource name Datadog takes the query's text, and it allows an operation 1000 resources.
    'resource.name': span.name,
    // Datadog weights its request and error counts by this. Failed spans are all kept, so without it they would dominate.
    _sample_rate: span.sampleRate,
    // Without this, an internal span with a parent is counted only if the two come in different requests, or never.
    '_dd.measured': 1,
  };
  return { ...span, attributes: [...span.attributes, standard] };
}

/** Datadog counts requests by operation, so only a client's request is a `query`. It allows a service 100 operations. */
function operationOf({ kind, attributes }: Span): string {
  const attribute = (name: string) => attributeOf(attributes, `clickhouse.${name}`);
  const activity = attribute('activity');
  if (!activity) return (attribute('job.id') ?? attribute('jobs')) === undefined ? 'server_span' : 'startup';
  if (attribute('view')) return 'view';
  if (activity !== 'query') return String(activity);
  if (kind !== SpanKind.SERVER) return 'new_part';
  if (attribute('query_kind') === 'AsyncInsertFlush') return 'async_insert_flush';
  if (attribute('internal')) return 'internal_query';
  if (attribute('query_id') !== attribute('initial_query_id')) return 'shard_query';
  // Older servers do not mark their own queries as internal, but a client always has a user.
  return attribute('user') ? 'query' : 'internal_query';
}
