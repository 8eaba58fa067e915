import type { Readable } from 'node:stream';

export const FORMAT = 'JSONCompactEachRow';

/** How SQL reaches a server. */
export interface Transport {
  /** The address, fit for a log. */
  readonly address: string;
  /** Resolves to the answer's body in `FORMAT`. Aborting `signal` must end the request. */
  request(sql: string, signal: AbortSignal): Promise<Readable>;
  close(): void;
}
