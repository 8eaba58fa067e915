import type { Config } from '../config/schema.js';
import type { Signal } from '../signals/records.js';

/** How to stop sending a signal, in the terms of this user's set-up. */
export function turnOffAdvice(signal: Signal, { fromEnvironment }: Pick<Config, 'fromEnvironment'>): string {
  const how = fromEnvironment
    ? `set OTEL_${signal.toUpperCase()}_EXPORTER=none`
    : `leave ${signal} out of the destination's \`signals\``;
  return `If this backend does not take ${signal}, ${how}.`;
}
