import type { Monitor, Subject } from '../internal-events/monitor.js';
import type { Attributes } from '../signals/records.js';
import { MAX_SET_ASIDE, type Answer, type StoredStream } from '../state/stream.js';
import type { MakeRecords, Records } from '../tables/table.js';
import { idOf, type Delivery, type RowStatus, type Stamped } from '../tail/types.js';
import { SplitSender, refusesEverything } from './split-sender.js';
import { DestinationError, type RetrySender } from './retry-sender.js';
import { Load, type Parcel } from './pending-record.js';

/** BacklogLimiter the answers for a row's span and log into the row's status. One per source and destination. */
export class Exporter {
  /** Set when rows were left undelivered without an error, because the backend may be refusing everything. */
  doubt: DestinationError | undefined;
  private readonly splitters: SplitSender[];

  constructor(
    readonly sender: RetrySender,
    private readonly monitor: Monitor,
    subject: Subject,
  ) {
    const signals = (['traces', 'logs'] as const).filter((signal) => sender.destination.signals.includes(signal));
    this.splitters = signals.map((signal) => new SplitSender(sender, signal, monitor, subject));
  }

  /** Records that belong to no stream. Throws unless each was answered. */
  async sendLoose(resource: Attributes, records: readonly Records[]): Promise<RowStatus[]> {
    const { statuses } = await this.send(resource, () => records);
    if (statuses.includes('deferred')) throw this.doubt!;
    return statuses;
  }

  /**
   * A row without records waits. With `kept`, a signal that was answered while the other failed is remembered, so
   * that only the other is sent again, and a refused record is set aside.
   */
  async send(
    resource: Attributes,
    makeRecords: MakeRecords,
    kept?: { stream: StoredStream; rows: readonly Stamped[] },
  ): Promise<Delivery> {
    const earlier = new Map(kept?.stream.answers().map((answer) => [answer.signal + answer.rowId, answer]));
    const load = new Load(makeRecords);
    const statuses = load.statusesUnsent();
    const shares = this.splitters.map((splitter) => {
      const parcels = load.parcels(splitter.signal === 'traces' ? 'span' : 'log');
      for (const parcel of earlier.size > 0 ? parcels : []) {
        const answer = earlier.get(splitter.signal + idOf(kept!.rows[parcel.index]!));
        if (answer) parcel.result = answer.refused ? 'rejected' : 'sent';
      }
      return { splitter, parcels };
    });

    // Each has encoded its first request by the time that it returns.
    const deliveries = shares.map(({ splitter, parcels }) =>
      splitter.deliver(
        resource,
        parcels.filter(({ result }) => !result),
      ),
    );
    load.letGo();
    const outcomes = await Promise.allSettled(deliveries);
    let failure = outcomes.find((outcome) => outcome.status === 'rejected');
    if (kept && !this.setAside(resource, shares, kept)) {
      const message = `${MAX_SET_ASIDE} refused records are already set aside, so the rest are held. Fix what the backend objects to, then run \`chtail replay --refused\`.`;
      failure ??= { status: 'rejected', reason: new DestinationError(message, true) };
    }

    for (const { parcels } of shares) {
      for (const parcel of parcels) {
        const { index, result } = parcel;
        if (!result && !failure && statuses[index] !== 'deferred') this.doubt = refusesEverything(parcel);
        if (!result) statuses[index] = 'deferred';
        else if (statuses[index] === 'filtered' || statuses[index] === 'sent')
          statuses[index] = result === 'sent' ? 'sent' : 'refused';
      }
    }
    if (kept && (failure || statuses.includes('deferred'))) {
      const unfinished = ({ index, result }: Parcel) => result && (failure || statuses[index] === 'deferred');
      const answerOf = (signal: Answer['signal'], { index, result }: Parcel): Answer => {
        const row = kept.rows[index]!;
        return { signal, rowId: idOf(row), second: row.second, refused: result !== 'sent' };
      };
      kept.stream.saveAnswers(
        shares.flatMap(({ splitter, parcels }) =>
          parcels.filter(unfinished).map((parcel) => answerOf(splitter.signal, parcel)),
        ),
      );
    }
    if (failure) throw failure.reason;
    if (!kept || earlier.size === 0) return { statuses };
    return {
      statuses,
      commit: () => kept.stream.forgetAnswers(kept.rows.filter((_, i) => statuses[i] !== 'deferred').map(idOf)),
    };
  }

  /** False if there was no room for them all. Those without room lose their result. */
  private setAside(
    resource: Attributes,
    shares: { splitter: SplitSender; parcels: Parcel[] }[],
    { stream, rows }: { stream: StoredStream; rows: readonly Stamped[] },
  ): boolean {
    let room: number | undefined;
    for (const { splitter, parcels } of shares) {
      for (const parcel of parcels) {
        if (parcel.result !== 'set_aside') continue;
        room = (room ?? MAX_SET_ASIDE - stream.setAsideSummary().records) - 1;
        if (room < 0) {
          parcel.result = undefined;
          continue;
        }
        const row = rows[parcel.index]!;
        const reason = parcel.reason ?? '';
        stream.setAside({
          signal: splitter.signal,
          rowId: idOf(row),
          second: row.second,
          reason,
          batch: splitter.batchOf(resource, [parcel]),
        });
        this.monitor.warn(
          stream.key,
          `a record was refused and is set aside; \`chtail replay --refused\` sends it again. ${reason}`,
        );
      }
    }
    return (room ?? 0) >= 0;
  }
}
