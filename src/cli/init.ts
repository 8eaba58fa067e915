import { convertDatadogCheck } from '../config/from-datadog.js';
import { STARTER_CONFIG } from '../config/starter.js';

/** Throws a `UsageError`, before anything is printed, when the Datadog file cannot be converted. */
export function init(options: { fromDatadog?: string }): number {
  process.stdout.write(options.fromDatadog === undefined ? STARTER_CONFIG : convertDatadogCheck(options.fromDatadog));
  return 0;
}
