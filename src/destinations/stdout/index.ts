import type { Destination, Outcome } from '../destination.js';
import { encode } from '../otlp/encode.js';
import type { StdoutConfig } from './config.js';

/** Accepted once the system has taken the output. */
export function print(output: string | Uint8Array): Promise<Outcome> {
  return new Promise((resolve) => {
    process.stdout.write(output, (error) =>
      resolve(
        error ? { kind: 'hold', message: `cannot write to standard output: ${error.message}.` } : { kind: 'accepted' },
      ),
    );
  });
}

/** One OTLP JSON export request per line. */
export function createStdoutDestination({ name, signals, temporality }: StdoutConfig): Destination {
  return {
    name,
    signals,
    temporality,
    send: (batch) => print(batch.records.length === 0 ? '' : Buffer.concat([encode(batch, 'json'), Buffer.from('\n')])),
    close: async () => {},
  };
}
