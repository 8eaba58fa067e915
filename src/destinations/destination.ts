import type { z } from 'zod';
import type { DestinationConfig } from '../config/schema.js';
import type { Batch, Signal, Temporality } from '../signals/records.js';

/** What became of one request. A destination classifies each answer once; nothing downstream looks at statuses. */
export type Outcome =
  /** Stored, except for `rejected` records that the backend does not identify and that are not sent again. */
  | { kind: 'accepted'; rejected?: number; message?: string }
  /** A passing fault: the same request may succeed later. */
  | {
      kind: 'retry';
      message: string;
      retryAfterMs?: number | undefined;
      /** What may be at fault if this request keeps failing: a record in it, as with a 500, or its size. */
      suspect?: 'content' | 'size' | undefined;
      /** The backend is known to have stored none of it. Without this, a resend may repeat records. */
      notStored?: boolean | undefined;
    }
  /** Nothing will succeed until someone acts. The message says what to fix. */
  | {
      kind: 'hold';
      message: string;
      /** The backend may not take this signal at all. The caller adds how to turn the signal off. */
      signalNotTaken?: boolean | undefined;
    }
  /** Fewer records at a time may succeed. */
  | { kind: 'too_large'; message: string }
  /** The backend objects to the content, and stored none of it. */
  | { kind: 'refused'; message: string };

export interface Destination {
  readonly name: string;
  readonly signals: readonly Signal[];
  readonly temporality: Temporality;
  /** How old a record may be before the backend drops it without saying so. */
  readonly maxAgeMs?: Partial<Record<Signal, number>>;
  /** The most records that the backend takes in one request. */
  readonly maxRecordsPerRequest?: number;
  /** The most spans and logs that it may be sent in a second, if there is a limit. It comes from the config. */
  readonly maxRecordsPerSecond?: number | undefined;
  /** A limit on spans alone, which goes by the size of their requests before compression. */
  readonly traceLimit?: { bytesPerSecond: number; maxRequestBytes: number; bytesOf(batch: Batch): number } | undefined;
  /** The backend gives one sample rate to all of a trace's spans in a request, so spans of different rates go apart. */
  readonly oneSampleRatePerRequest?: boolean;
  /** How far a log may be behind the newest that the same node has sent, before the backend refuses it. */
  readonly maxDisorderMs?: number;
  /** Makes one attempt, within the destination's timeout, and never throws. A batch without records is a probe of the address and the credentials. */
  send(batch: Batch): Promise<Outcome>;
  /** Also ends the requests in flight. */
  close(): Promise<void>;
}

/** A login with which a destination writes to a ClickHouse server, which may be the one that is being read. */
export interface ClickHouseWriter {
  username: string;
  database: string;
}

/** A kind of destination: all that the rest of chtail knows about it. */
export interface Backend<Config extends DestinationConfig = DestinationConfig> {
  type: Config['type'];
  config: z.ZodType<Config>;
  create(config: Config): Promise<Destination>;
  /** For `check` to say when the endpoint takes none of the signals. */
  pathAdvice?: string;
  /** What it is sent may end up, written by another program, in a ClickHouse server that the user runs. */
  mayStoreInClickHouse?: boolean;
  clickHouseWriter?(config: Config): ClickHouseWriter;
}
