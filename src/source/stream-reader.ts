import type { Node } from '../clickhouse/node.js';
import type { FilterEpoch } from '../state/stream.js';
import type { TableRead } from '../tables/table.js';
import type { PlannedRange } from '../tail/ranges.js';
import { ResumePoint } from '../tail/resume-point.js';
import type { Range, Stamped } from '../tail/types.js';
import type { Source } from './source.js';
import { TableReader } from './table-reader.js';

/** The same for every read, so that the replicas' selects can be joined. */
export const PREFETCH_LIMIT = 600;

/** About what the row would take in a streamed answer. */
const bytesOf = (row: object): number => Object.values(row).join().length;

/** The reader of a stream that is being polled. It shares its reads with other streams where it can. */
export class StreamReader<Row> extends TableReader<Row> {
  private readonly fetched = new Map<Range, (Row & Stamped)[]>();

  constructor(
    private readonly source: Source,
    node: Node,
    table: TableRead<Row>,
    epochs: readonly FilterEpoch[],
  ) {
    super(source, node, table, epochs);
  }

  /**
   * Fetches a small range before its turn, in one statement with those of other tables, replicas and destinations. It gives
   * up on a range that has many more rows than were counted as new, which is then streamed.
   */
  async prefetch(range: PlannedRange): Promise<(Row & Stamped)[] | undefined> {
    const rows = await this.source.server.ask(this.node, { ...this.rowsOf(range), rest: `LIMIT ${PREFETCH_LIMIT}` });
    if (rows.length === PREFETCH_LIMIT) return undefined;
    rows.sort((a, b) => a.second - b.second || a.micros - b.micros);
    this.fetched.set(range, rows);
    return rows;
  }

  override async *slices(range: PlannedRange): AsyncGenerator<(Row & Stamped)[]> {
    const fetched = this.fetched.get(range);
    if (fetched) {
      this.fetched.delete(range);
      for await (const { rows } of this.sliced(fetched.map((row) => ({ rows: [row], bytes: bytesOf(row) }))))
        yield rows;
      return;
    }
    const shared = this.source.sharedReadsOf(this.node);
    if (!shared) return yield* super.slices(range);

    // The counts are part of the key, because a read that began before a row was counted may lack that row.
    const key = JSON.stringify([this.rowsOf(range), range.buckets]);
    const following = shared.follow(key, () => this.sizedSlices(range));
    const point = new ResumePoint(range.from);
    try {
      let next = await following.next();
      for (; !next.done; next = await following.next()) {
        point.pass(next.value);
        yield next.value;
      }
      if (next.value) return;
    } finally {
      await following.return(true);
    }
    const isUnpassed = point.unpassed();
    for await (const slice of super.slices({ from: point.second, to: range.to })) yield slice.filter(isUnpassed);
  }
}
