import type { Attributes, Batch } from '../../signals/records.js';

/** Adds what Datadog reads its source, tags and operation from. Service, env, host and status need nothing. */
export function forDatadog(batch: Batch, tags: readonly string[]): Batch {
  const tagged = tagAttributes(tags);
  // An `env` tag is what users of the Datadog Agent have; the intake takes env from this attribute.
  const resource = { 'deployment.environment.name': tagged['env'], ...tagged, ...batch.resource };
  if (batch.signal === 'metrics') return { ...batch, resource };
  if (batch.signal === 'traces') {
    const records = batch.records.map((span) => ({
      ...span,
      attributes: [...span.attributes, operationOf(span.attributes)],
    }));
    return { ...batch, resource, records };
  }
  const extra = { ddtags: tags.join(',') || undefined };
  const records = batch.records.map((log) => ({ ...log, attributes: [...log.attributes, extra] }));
  return { ...batch, resource: { 'datadog.log.source': 'clickhouse', ...resource }, records };
}

function tagAttributes(tags: readonly string[]): Attributes {
  return Object.fromEntries(
    tags.map((tag) => {
      const [key = '', ...value] = tag.split(':');
      return [key, value.join(':') || 'true'];
    }),
  );
}

/** Datadog allows a service 100 operation names, so the name is the activity and never holds a table. */
function operationOf(groups: readonly Attributes[]): Attributes {
  const activity = groups.find((group) => 'clickhouse.activity' in group)?.['clickhouse.activity'];
  return { 'operation.name': `clickhouse.${activity ?? 'startup'}` };
}
