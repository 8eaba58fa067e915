import type { DestinationConfig } from '../config/schema.js';
import { createDestination } from '../destinations/index.js';
import type { Batch } from '../signals/records.js';
import { ok, type Finding } from './finding.js';

/** An empty request proves the address and the credentials, and stores nothing. */
export async function checkDestination(config: DestinationConfig): Promise<Finding[]> {
  const destination = await createDestination(config);
  const findings: Finding[] = [];
  for (const signal of destination.signals) {
    const probe = {
      signal,
      resource: { 'service.name': 'chtail' },
      records: [],
      temporality: destination.temporality,
    } as Batch;
    const outcome = await destination.send(probe);
    if (outcome.kind === 'accepted') findings.push(ok(`takes ${signal}`));
    else if (outcome.kind === 'refused')
      findings.push({
        level: 'warn',
        text: `${signal}: it is there, but refused an empty request, as some backends do. ${outcome.message}`,
      });
    else findings.push({ level: 'fail', text: `${signal}: ${outcome.message}` });
  }
  await destination.close();
  return findings;
}
