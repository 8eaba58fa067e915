import { Agent } from '../agent.js';
import { loadConfig } from '../load-config.js';
import type { Config } from '../config/schema.js';
import { createDestination } from '../destinations/index.js';
import { createLogger, type Logger } from '../internal-events/logger.js';
import { Monitor } from '../internal-events/monitor.js';
import { State } from '../state/state.js';
import { VERSION } from '../version.js';
import { tuneHeap } from './heap.js';
import { onShutdown, type CommonOptions } from './setup.js';

// What is under api/ is loaded only when configured, which keeps an agent without it small.

export async function run(options: CommonOptions & { once?: boolean }): Promise<number> {
  tuneHeap();
  const stopping = new AbortController();
  onShutdown(() => stopping.abort());
  const warnings: string[] = [];
  const config = loadConfig(options.config, { warn: (message) => warnings.push(message) });
  const telemetry =
    config.self_telemetry && (await import('../api/self-telemetry.js')).startSelfTelemetry(config.self_telemetry);
  const log = await createLogger(config.log_level, telemetry?.logCopy);
  telemetry?.reportFailuresTo(log);
  for (const warning of warnings) log.warn(warning);
  try {
    return await ship(config, log, options.once ?? false, stopping.signal);
  } finally {
    await telemetry?.stop();
  }
}

async function ship(config: Config, log: Logger, once: boolean, stopping: AbortSignal): Promise<number> {
  const http = once ? undefined : config.http;
  const endpoints = http && new (await import('../api/endpoints.js')).Endpoints(http, config.sources);
  const state = State.own(config.state_dir);
  try {
    const destinations = await Promise.all(config.destinations.map(createDestination));
    const monitor = new Monitor(log);
    const agent = new Agent({ config, destinations, state, monitor, once, onMetrics: endpoints?.onMetrics });
    await endpoints?.open({ config, monitor, agent });
    if (stopping.aborted) return once ? 1 : 0;
    stopping.addEventListener('abort', () => agent.stop());

    log.info({ state_dir: config.state_dir }, `chtail ${VERSION} started`);
    const delivered = await agent.run();
    await Promise.all(destinations.map((destination) => destination.close()));
    const rows = {
      sent: monitor.total('rows_sent'),
      filtered: monitor.total('rows_filtered'),
      refused: monitor.total('rows_refused'),
    };
    if (delivered) log.info(rows, 'stopped');
    else log.error(rows, 'not everything was delivered; the positions are kept, and `chtail status` says why');
    return delivered ? 0 : 1;
  } finally {
    endpoints?.close();
    state.close();
  }
}
