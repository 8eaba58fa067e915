import { tuneHeap } from './heap.js';
import { ProcessSignals } from './process-signals.js';
import type { CommonOptions } from './setup.js';

export async function run(options: CommonOptions & { once?: boolean }): Promise<number> {
  tuneHeap();
  // The agent's code takes a moment to load, and a SIGHUP without a listener would end the process.
  const signals = new ProcessSignals();
  const { serve } = await import('./service.js');
  return serve(options.config, options.once ?? false, signals);
}
