import { expect, onTestFinished } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import type { Destination } from '../../src/destinations/destination.js';
import { createDestination } from '../../src/destinations/index.js';
import type { Batch } from '../../src/signals/records.js';

/** A destination as a config file would give it, closed when the test ends. */
export async function openDestination(settings: object): Promise<Destination> {
  const config = parseConfig({
    sources: [{ name: 'unused', url: 'http://127.0.0.1:1' }],
    destinations: [{ name: 'under-test', ...settings }],
  });
  const destination = await createDestination(config.destinations[0]!);
  onTestFinished(() => destination.close());
  return destination;
}

export async function deliver(destination: Destination, batches: Batch[]): Promise<void> {
  const clean = { kind: 'accepted', rejected: 0, message: '' };
  for (const batch of batches) expect({ ...clean, ...(await destination.send(batch)) }).toEqual(clean);
}
