import type { DestinationConfig } from '../config/schema.js';
import { groupBy } from '../lists.js';
import type { Source } from '../source/source.js';
import type { Finding } from './finding.js';

/** Prometheus and Mimir name a series by these attributes of the resource, and leave out all others. */
function seriesOf({ config, nodes }: Source): { job: string; instance: string }[] {
  const job = [config.attributes['service.namespace'], config.service_name].filter(Boolean).join('/');
  const scraped = config.cloud?.organization_id === undefined ? [] : [config.cloud.service_id];
  return [...nodes.map(({ id }) => id), ...scraped].map((instance) => ({ job, instance }));
}

export function checkSharedSeries(sources: Source[], destinations: DestinationConfig[]): Finding[] {
  if (!destinations.some(({ signals }) => signals.includes('metrics'))) return [];
  const written = sources
    .filter(({ config }) => config.metrics.enabled)
    .flatMap((source) => seriesOf(source).map((series) => ({ source: source.name, ...series })));
  const shared = [...groupBy(written, ({ job, instance }) => JSON.stringify([job, instance])).values()]
    .filter((writers) => writers.length > 1)
    .map((writers) => ({ ...writers[0]!, names: writers.map(({ source }) => source).join(' and ') }));
  return [...groupBy(shared, ({ names }) => names)].map(([names, series]) => ({
    level: 'warn',
    text: `sources ${names} would write the same series: each has the service name ${series[0]!.job} and ${series.length === 1 ? 'the node' : 'the nodes'} ${series.map(({ instance }) => instance).join(', ')}`,
    fix: 'Prometheus and Mimir would mix their points, or refuse them as out of order.\nIf they read the same server, keep one of them. Otherwise give each its own `service_name`.',
  }));
}
