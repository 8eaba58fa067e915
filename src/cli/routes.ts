import type { Config, DestinationConfig, SourceConfig } from '../config/schema.js';
import { createDestination } from '../destinations/index.js';
import { createLogger } from '../monitor/logger.js';
import { Monitor } from '../monitor/monitor.js';
import { Dispatcher } from '../ship/dispatcher.js';
import { Outlet } from '../ship/outlet.js';
import { Source } from '../ship/source.js';

export interface Route {
  source: Source;
  dispatchers: Dispatcher[];
}

/** A command that keeps no position cannot come back for a page, so it waits out a fault for this long. */
const PATIENCE_MS = 15_000;

/** Sources and their destinations for a command that sends outside the agent's polling. */
export async function openRoutes(
  config: Config,
  sources: SourceConfig[],
  destinations: DestinationConfig[],
): Promise<Route[]> {
  const monitor = new Monitor(await createLogger(config.log_level));
  const never = new AbortController().signal;
  const outlets = await Promise.all(
    destinations.map(async (each) => new Outlet(await createDestination(each), never, PATIENCE_MS)),
  );
  return sources.map((source) => ({
    source: new Source(source, config.destinations),
    dispatchers: outlets.map(
      (outlet) => new Dispatcher(outlet, monitor, { source: source.name, destination: outlet.destination.name }),
    ),
  }));
}
