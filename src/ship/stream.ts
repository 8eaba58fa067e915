import type { Node } from '../clickhouse/node.js';
import type { Monitor } from '../monitor/monitor.js';
import { USAGE } from '../monitor/status.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { StoredStream } from '../state/stream.js';
import type { TableRead } from '../tables/table.js';
import type { PlannedRange } from '../tail/ranges.js';
import { Tailer } from '../tail/tailer.js';
import type { Sink, Stamped } from '../tail/types.js';
import { slowTickMs } from './runtime.js';
import type { Source } from './source.js';
import { TableReader } from './table-reader.js';

/** One query fetches this many pages, because the server reads whole granules however few of their rows are wanted. */
const PAGES_PER_READ = 8;
const HOUR_MS = 3_600_000;

const iso = (second: number) => new Date(second * 1000).toISOString().replace('.000', '');

/** A stored stream being tailed: when to recount how much, and what to report. */
export class Stream<Row> {
  readonly tailer: Tailer<Row & Stamped>;
  private wholeAt = 0;
  private revision: string | undefined;
  private rows = 0;

  constructor(
    readonly stored: StoredStream,
    private readonly table: TableRead<Row>,
    private readonly source: Source,
    private readonly monitor: Monitor,
  ) {
    const reported = stored.key.destination !== USAGE;
    this.tailer = new Tailer(stored.ledger, source.config.late_window / 1000, {
      late: (rows) => reported && monitor.count('rows_late', stored.key, rows),
      vanished: (second, resumesAt) => reported && this.reportGap(second, resumesAt),
      rewound: (seconds) =>
        monitor.warn(
          stored.key,
          `the server's clock is ${Math.round(seconds)} s behind rows already read, so the position moves back to it. Some rows may be sent twice.`,
        ),
    });
  }

  /** After `failures` in a row, reads are smaller, in case a limit of the server's was the cause. */
  async *poll(node: Node, sink: Sink<Row & Stamped>, failures: number): AsyncGenerator<PlannedRange, void> {
    const startedAt = Date.now();
    const { revision, rows } = node.tables.get(this.table.name)!;
    if (rows < this.rows || failures > 0) this.tailer.doubtNewest();
    this.rows = rows;
    const whole =
      startedAt - this.wholeAt >= slowTickMs(this.source.config.poll_interval) - this.source.config.poll_interval;
    // The pulse has already said whether the table has changed, so a quiet one costs no query.
    if (whole || revision !== this.revision || !this.tailer.caughtUp) {
      const settings = this.source.settingsOf(node);
      this.stored.useFilters(this.table.filters(settings), node.now() - RETENTION_SECONDS);
      const reader = new TableReader(this.source.server, node, this.table, settings, this.stored.epochs);
      const pageRows = this.source.config.batch_size;
      const rangeRows = (PAGES_PER_READ * pageRows) / 4 ** Math.min(failures, 4);
      yield* this.tailer.poll(reader, sink, whole ? 'whole' : 'recent', { rangeRows, pageRows });
      if (whole) this.wholeAt = startedAt;
      this.revision = revision;
    }
    if (this.tailer.caughtUp) this.stored.caughtUpAt = startedAt;
  }

  private reportGap(second: number, resumesAt: number | undefined): void {
    const { key, caughtUpAt = 0 } = this.stored;
    // The last row of a quiet table reaching its TTL, while the table is being watched, hides nothing.
    if (Date.now() - caughtUpAt < HOUR_MS && caughtUpAt - second * 1000 > HOUR_MS) return;
    this.monitor.count('gaps', key);
    this.monitor.warn(
      key,
      `system.${key.table} no longer has its rows up to ${resumesAt ? iso(resumesAt) : 'now'}, and was last read at ${iso(second)}: any rows between expired or were truncated or dropped before they could be read. ` +
        `If an upgrade renamed the table, GRANT SELECT ON system.${key.table}_0 (or _1, and so on) and run \`chtail verify --repair\`.`,
    );
  }
}
