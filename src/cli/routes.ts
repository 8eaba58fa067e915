import type { Config, DestinationConfig, SourceConfig } from '../config/schema.js';
import { createDestination } from '../destinations/index.js';
import { createLogger } from '../internal-events/logger.js';
import { Monitor } from '../internal-events/monitor.js';
import { Exporter } from '../export/exporter.js';
import { RetrySender } from '../export/retry-sender.js';
import { Source } from '../source/source.js';

export interface Route {
  source: Source;
  exporters: Exporter[];
}

/** A command that keeps no position cannot come back for a page, so it waits out a fault for this long. */
const RETRY_FOR_MS = 15_000;

/** Sources and their destinations for a command that sends outside the agent's polling. */
export async function openRoutes(
  config: Config,
  sources: SourceConfig[],
  destinations: DestinationConfig[],
): Promise<Route[]> {
  const monitor = new Monitor(await createLogger(config.log_level));
  const never = new AbortController().signal;
  const senders = await Promise.all(
    destinations.map(
      async (each) =>
        new RetrySender(await createDestination(each), { ...config, stopping: never, retryForMs: RETRY_FOR_MS }),
    ),
  );
  return sources.map((source) => ({
    source: new Source(source, config.destinations),
    exporters: senders.map((sender) => new Exporter(sender, monitor, source.name)),
  }));
}
