import type { TlsConfig } from '../../config/schema.js';
import type { Signal } from '../../signals/records.js';
import type { Outcome } from '../destination.js';

export interface SenderOptions {
  endpoint: string;
  headers: Record<string, string>;
  compression: 'gzip' | 'none';
  tls: TlsConfig;
  /** 0 is unlimited. */
  timeout: number;
  /** What to check when the credentials are refused. */
  credentials: string;
}

/** Carries one encoded request. */
export interface Sender {
  send(body: Uint8Array, content: { signal: Signal; records: number }): Promise<Outcome>;
  close(): void;
}
