import type { DestinationConfig } from '../config/schema.js';
import type { Source } from '../source/source.js';
import { checkFeedback } from './feedback.js';
import { ok, type Finding } from './finding.js';
import { checkSharedSeries } from './shared-series.js';

/** Faults that lie in no one source or destination. It goes by the nodes that `checkSource` has found. */
export async function checkTogether(sources: Source[], destinations: DestinationConfig[]): Promise<Finding[]> {
  const feedback = await Promise.all(sources.map((source) => checkFeedback(source, destinations)));
  const findings = [...checkSharedSeries(sources, destinations), ...feedback.flat()];
  if (findings.length > 0) return findings;
  return sources.every(({ nodes }) => nodes.length > 0)
    ? [ok('no two sources write the same series, and no backend is seen to store into a source')]
    : [
        {
          level: 'note',
          text: 'a source that was not read was not checked for shared series, or for a backend that stores into it',
        },
      ];
}
