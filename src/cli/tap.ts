import { Agent } from '../agent.js';
import { clock } from '../clock.js';
import type { Destination } from '../destinations/destination.js';
import { createStdoutDestination, print } from '../destinations/stdout/index.js';
import { createLogger } from '../internal-events/logger.js';
import { Monitor } from '../internal-events/monitor.js';
import { SIGNALS } from '../signals/records.js';
import { State } from '../state/state.js';
import { describeBatch } from './describe-records.js';
import { onShutdown } from './process-signals.js';
import { loadForState, type CommonOptions } from './setup.js';
import { parseTime } from './time.js';

export async function tap(
  options: CommonOptions & { since?: string; follow?: boolean; format?: 'text' | 'json' },
): Promise<number> {
  const config = loadForState(options);
  if (options.since !== undefined) {
    const backfill = Math.max(0, clock.wall() - parseTime(options.since, '--since') / 1000);
    for (const source of config.sources) source.backfill = backfill;
  }
  // Under the first destination's name, a copy of the state holds what that destination has already had.
  const name = config.destinations.find(({ signals }) => signals.some((signal) => signal !== 'metrics'))?.name ?? 'tap';
  const json = createStdoutDestination({ type: 'stdout', name, signals: [...SIGNALS], temporality: 'cumulative' });
  const asText = (options.format ?? (process.stdout.isTTY ? 'text' : 'json')) === 'text';
  const destination: Destination = asText ? { ...json, send: (batch) => print(describeBatch(batch)) } : json;

  const state = State.scratch(options.since === undefined ? config.state_dir : undefined);
  const monitor = new Monitor(await createLogger(config.log_level === 'info' ? 'warn' : config.log_level));
  const agent = new Agent({ config, destinations: [destination], state, monitor, once: !options.follow });
  let interrupted = false;
  const interrupt = () => ((interrupted = true), agent.stop());
  onShutdown(interrupt);
  // `chtail tap | head`
  process.stdout.on('error', interrupt);
  return (await agent.run()) || interrupted ? 0 : 1;
}
