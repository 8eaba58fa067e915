import type { Destination } from '../destinations/destination.js';
import type { Monitor, Subject } from '../internal-events/monitor.js';
import { spanIdFrom } from '../signals/ids.js';
import type { Attributes } from '../signals/records.js';
import { MAX_SET_ASIDE, type SetAside, type SetAsideRecords } from '../state/set-aside.js';
import { ROW_SIGNALS, type RowSignal } from '../state/stream-key.js';
import type { StoredStream } from '../state/stream.js';
import type { MakeRecords, Records } from '../tables/table.js';
import { idOf, type Delivery, type RowStatus, type Stamped } from '../tail/types.js';
import { batchOf, pendingOf, RECORD_OF, type PendingRecord } from './pending-record.js';
import type { RetrySender } from './retry-sender.js';
import { SignalExporter, type ExportFailure, type SignalResult } from './signal-exporter.js';

const NO_ROOM = `${MAX_SET_ASIDE} refused records are already set aside, so the rest are held. Fix what the backend objects to, then run \`chtail replay --refused\`.`;

/** A row has the first of these statuses that any of its records has. */
const PRECEDENCE: RowStatus[] = ['deferred', 'refused', 'set_aside', 'sent', 'filtered'];

export const worseOf = (a: RowStatus, b: RowStatus): RowStatus =>
  PRECEDENCE.indexOf(a) <= PRECEDENCE.indexOf(b) ? a : b;

/** Rows of one stream, on their way to its destination. */
export interface Slice {
  resource: Attributes;
  makeRecords: MakeRecords;
  rows: readonly Stamped[];
  stream: StoredStream;
  /** The signals that the stream carries. */
  signals: readonly RowSignal[];
}

interface Share extends SignalResult {
  signal: RowSignal;
  records: PendingRecord[];
}

/** Sends one source's spans and logs to one destination, and turns the answers for a row's records into the row's status. */
export class Exporter {
  readonly bySignal: ReadonlyMap<RowSignal, SignalExporter>;
  /** The destination's signals, of those that rows give. */
  readonly signals: RowSignal[];

  constructor(
    readonly sender: RetrySender,
    private readonly monitor: Monitor,
    source: string,
    backoffStepMs = 0,
  ) {
    const route: Subject = { source, destination: sender.destination.name };
    this.signals = ROW_SIGNALS.filter((signal) => sender.destination.signals.includes(signal));
    this.bySignal = new Map(
      this.signals.map((signal) => [signal, new SignalExporter(signal, sender, monitor, route, backoffStepMs)]),
    );
  }

  get destination(): Destination {
    return this.sender.destination;
  }

  /**
   * A signal that was answered while the row's other one was not is remembered, so that only the other is sent again.
   * That, and setting records aside, happens in the result's `commit`.
   */
  async sendRows({ resource, makeRecords, rows, stream, signals }: Slice): Promise<Delivery<ExportFailure>> {
    const earlier = new Map(stream.answers().map(({ signal, rowId, refused }) => [signal + rowId, refused]));
    const made = makeRecords();
    const statuses = this.statusesBeforeSending(made);
    const shares = await this.sendShares(resource, made, signals, (signal, { index }) => {
      const refused = earlier.size > 0 ? earlier.get(signal + idOf(rows[index]!)) : undefined;
      if (refused) statuses[index] = 'refused';
      return refused === undefined;
    });
    const toSetAside = this.chooseSetAside(resource, shares, stream.setAside, ({ index }) => ({
      rowId: idOf(rows[index]!),
      second: rows[index]!.second,
    }));
    const failure = combine(statuses, shares);
    const hadSetAside = !stream.setAside.isEmpty;
    if (!failure && earlier.size === 0 && toSetAside.length === 0 && !hadSetAside) return { statuses };

    const commit = () => {
      for (const { signal, records, statuses: own } of shares) {
        for (const { index } of records.filter((record) => own[record.index])) {
          const answer = { signal, rowId: idOf(rows[index]!), second: rows[index]!.second };
          if (statuses[index] === 'deferred') stream.saveAnswer({ ...answer, refused: own[index] === 'refused' });
          // A row that is read again after a reset or by a repair may be accepted this time.
          if (hadSetAside && own[index] === 'sent') stream.setAside.remove(answer);
        }
      }
      for (const record of toSetAside) stream.setAside.add(record);
      if (earlier.size > 0) rows.forEach((row, i) => statuses[i] !== 'deferred' && stream.forgetAnswers(idOf(row)));
    };
    return { statuses, failure, commit };
  }

  /** For records that no stream has a position for. With `setAside`, those that the backend objects to are kept and counted. */
  async sendRecords(
    resource: Attributes,
    records: readonly Records[],
    { signals = this.signals, setAside }: { signals?: readonly RowSignal[]; setAside?: SetAsideRecords } = {},
  ): Promise<Omit<Delivery<ExportFailure>, 'commit'>> {
    const statuses = this.statusesBeforeSending(records);
    const shares = await this.sendShares(resource, records, signals, () => true);
    if (setAside) {
      // 52 bits of a digest, like the id of a row.
      const stampOf = ({ identity, second }: PendingRecord) => ({
        rowId: parseInt(spanIdFrom(identity).slice(3), 16),
        second,
      });
      for (const record of this.chooseSetAside(resource, shares, setAside, stampOf)) setAside.add(record);
    }
    const failure = combine(statuses, shares);
    const refused = statuses.filter((status) => status === 'refused' || status === 'set_aside').length;
    if (setAside && refused > 0) this.monitor.count('rows_refused', setAside.key, refused);
    return { statuses, failure };
  }

  /** A row counts as sent in both of its streams while a signal has a stream of its own, so that their ledgers agree. */
  private statusesBeforeSending(all: ReturnType<MakeRecords>): RowStatus[] {
    return all.map((records) =>
      !records ? 'deferred' : this.signals.some((signal) => records[RECORD_OF[signal]]) ? 'sent' : 'filtered',
    );
  }

  private sendShares(
    resource: Attributes,
    all: ReturnType<MakeRecords>,
    signals: readonly RowSignal[],
    isDue: (signal: RowSignal, record: PendingRecord) => boolean,
  ): Promise<Share[]> {
    const shares = signals.map(async (signal) => {
      const records = pendingOf(all, signal).filter((record) => isDue(signal, record));
      return { signal, records, ...(await this.bySignal.get(signal)!.send(resource, records)) };
    });
    return Promise.all(shares);
  }

  /** Those that there is room for. The others lose their status, and their share gets a failure. */
  private chooseSetAside(
    resource: Attributes,
    shares: Share[],
    store: SetAsideRecords,
    stampOf: (record: PendingRecord) => Pick<SetAside, 'rowId' | 'second'>,
  ): SetAside[] {
    const chosen: SetAside[] = [];
    let room: number | undefined;
    for (const share of shares.filter(({ reasons }) => reasons.size > 0)) {
      const { signal, statuses, reasons } = share;
      for (const record of share.records.filter(({ index }) => statuses[index] === 'set_aside')) {
        room ??= MAX_SET_ASIDE - store.summary().records;
        if (chosen.length >= room) {
          statuses[record.index] = undefined;
          share.failure ??= { signal, message: NO_ROOM, holds: 'stream', needsFix: true, stop: true };
          continue;
        }
        const reason = reasons.get(record.index)!;
        chosen.push({ ...stampOf(record), signal, reason, batch: batchOf(signal, resource, [record]) });
        this.monitor.warn(
          store.key,
          `a record was refused and is set aside; \`chtail replay --refused\` sends it again. ${reason}`,
        );
      }
    }
    return chosen;
  }
}

/** Lowers each row's status to that of its records, and returns the failure that matters most. */
function combine(statuses: RowStatus[], shares: Share[]): ExportFailure | undefined {
  for (const { records, statuses: own } of shares) {
    for (const { index } of records)
      if (own[index] !== 'sent') statuses[index] = worseOf(statuses[index]!, own[index] ?? 'deferred');
  }
  const failures = shares.flatMap(({ failure }) => failure ?? []);
  return failures.find(({ stop }) => stop) ?? failures[0];
}
