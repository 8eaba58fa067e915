import { number, text, type Columns } from '../clickhouse/columns.js';
import { SourceError } from '../clickhouse/errors.js';
import { SETTINGS_DIGEST_SQL } from '../clickhouse/login-settings.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import type { Select } from '../clickhouse/select.js';
import type { Server } from '../clickhouse/server.js';
import { literal } from '../clickhouse/sql.js';
import { familyOf, isSystemKey, partsOf } from '../clickhouse/table-key.js';
import type { FilterEpoch } from '../state/stream.js';
import { layoutOf, timeOf, type RowLayout, type Settings, type TableRead } from '../tables/table.js';
import { planRanges } from '../tail/ranges.js';
import { ShortRead } from '../tail/tailer.js';
import {
  CHECKSUM_MODULUS,
  type Bucket,
  type Checksummed,
  type Range,
  type Reader,
  type Recount,
  type Stamped,
} from '../tail/types.js';
import type { NodeVersions } from './node-versions.js';
import type { Slice } from './shared-reads.js';
import type { Source } from './source.js';

/** About 500 queries. Their rows, twice this in memory, are then mostly gone before V8 has to move them twice. */
const MAX_SLICE_BYTES = 300_000;
const MAX_SLICE_ROWS = 1000;
/** Where the server cannot stream a read, it holds this many rows at a time, or all those of one second. */
const UNSTREAMED_ROWS = 2000;

interface PresentTable {
  name: string;
  uuid: string;
  digest: string;
}

/** The same for every system table, so that a statement which counts several has it once. */
function presentTables(key: string): Select<PresentTable> {
  const { database, table } = partsOf(key);
  return {
    table: 'tables',
    columns: { name: text('name'), uuid: text('uuid'), digest: text(SETTINGS_DIGEST_SQL) },
    where: `database = ${literal(database)}${isSystemKey(key) ? '' : ` AND name = ${literal(table)}`}`,
  };
}

/** Each row goes by the filters of its own time. The result is still conditions that exclude each other. */
function conditionsOf(epochs: readonly FilterEpoch[], second: string): string[] {
  const width = Math.max(...epochs.map(({ filters }) => filters.length));
  return Array.from({ length: width }, (_, i) =>
    epochs.reduce(
      (earlier, { from, filters }, n) =>
        n === 0 ? (filters[i] ?? '0') : `if(${second} >= ${from}, ${filters[i] ?? '0'}, ${earlier})`,
      '0',
    ),
  );
}

/** One log table on one node, in the terms that the tailer asks for. */
export class TableReader<Row> implements Reader<Row & Stamped> {
  private readonly conditions: string[];
  /** The key of the table that the rows are in. */
  private readonly from: string;
  private readonly layout: RowLayout;
  private readonly key: string;
  private readonly server: Server;
  private readonly settings: Settings;
  private readonly versions: NodeVersions;
  readonly trusted: boolean;

  /** Without `epochs`, the filters of the present config apply to every row. */
  constructor(
    source: Source,
    protected readonly node: Node,
    private readonly table: TableRead<Row>,
    epochs: readonly FilterEpoch[] = [],
  ) {
    this.server = source.server;
    this.versions = source.versions;
    this.settings = source.settingsOf(node);
    this.from = table.joins?.rows ?? table.name;
    this.trusted = source.inspector.trusts(node, this.from);
    const found = node.tables.get(table.name)!;
    const problem = table.problem?.(found, node);
    if (problem) {
      // A grant on one more column shows in nothing that a poll asks.
      this.server.forgetDetails();
      throw new SourceError(problem);
    }
    this.layout = layoutOf(table, found);
    const { second, micros, identity } = this.layout;
    this.conditions = conditionsOf(
      epochs.length > 0 ? epochs : [{ from: 0, filters: table.filters(this.settings) }],
      second,
    );
    // 52 bits, so that a key and its copy number fit a double.
    this.key = `bitShiftRight(cityHash64(toInt64(${second}), toInt64(${micros}), ${identity}), 12)`;
  }

  now(): number {
    return this.node.now();
  }

  async count(from: number, to: number | undefined, limit: number, closing = true): Promise<Bucket[]> {
    const selectOf = (wanted: string, commonWhere?: string): Select<Bucket> => ({
      table: this.from,
      columns: {
        second: number(this.layout.second),
        rows: number(`countIf(${wanted})`),
        stamps: number(`sumIf(toInt64(${this.layout.micros}), ${wanted})`),
      },
      where: this.layout.between(Math.max(1, from), to),
      commonWhere,
      rest: `GROUP BY r_second ORDER BY r_second LIMIT ${limit}`,
    });
    // The first sees every second. The costlier conditions go in WHERE, where the server reads their columns lazily.
    const [cheapest, ...others] = this.conditions;
    const costlier = others.map((condition) => selectOf('1', condition));
    const counts = [selectOf(`(${cheapest})`), ...costlier];
    const parts = closing ? await this.checked(counts) : (await this.server.askEach(this.node, ...counts)).flat();
    const buckets = new Map<number, Bucket>();
    for (const { second, rows, stamps } of parts) {
      const sum = buckets.get(second);
      buckets.set(second, { second, rows: rows + (sum?.rows ?? 0), stamps: stamps + (sum?.stamps ?? 0) });
    }
    return [...buckets.values()].sort((a, b) => a.second - b.second).slice(0, limit);
  }

  /** Whether a wanted row may be there from the second `from` on. It costs the server much less than a count. */
  probe(from: number, recount: Recount): Promise<boolean> {
    const rough = recount === 'recent' ? this.table.roughFilter?.(this.settings) : undefined;
    return this.server.hasRow(this.node, {
      table: this.from,
      ...this.wanted({ from }),
      ...(rough && { commonWhere: rough }),
    });
  }

  async minutes(range: Range): Promise<Map<number, Checksummed>> {
    const minutes = await this.server.ask(this.node, {
      table: this.from,
      columns: {
        minute: number(`intDiv(${this.layout.second}, 60) * 60`),
        rows: number('count()'),
        checksum: number(`sum(${this.key} % ${CHECKSUM_MODULUS}) % ${CHECKSUM_MODULUS}`),
      },
      ...this.wanted(range),
      rest: 'GROUP BY r_minute',
    });
    return new Map(minutes.sort((a, b) => a.minute - b.minute).map(({ minute, ...found }) => [minute, found]));
  }

  /** The stamps of the wanted rows, without the rest of them. */
  async stamps(range: Range): Promise<Stamped[]> {
    const stamps: Stamped[][] = [];
    for await (const { rows } of this.server.read(this.node, {
      table: this.from,
      columns: this.stampColumns(),
      ...this.wanted(range),
    }))
      stamps.push(rows);
    return stamps.flat();
  }

  rowsOf(range: Range): Select<Row & Stamped> {
    const { table, node, settings } = this;
    const columns = {
      ...this.stampColumns(),
      ...table.columns(hasColumn(node, table.name), settings, node.tables.get(table.name)!.columns),
    } as Columns<Row & Stamped>;
    // By the sort key, so that the server streams. One second may hold any number of rows, and is left unsorted.
    const rest = range.from < range.to ? `ORDER BY ${this.layout.sortKey}, r_micros` : '';
    return { table: this.from, columns, ...this.wanted(range), rest };
  }

  async *slices(range: Range): AsyncGenerator<(Row & Stamped)[]> {
    for await (const { rows } of this.sizedSlices(range)) yield rows;
  }

  protected sizedSlices(range: Range): AsyncGenerator<Slice<Row & Stamped>> {
    return this.sliced(this.chunks(range));
  }

  protected async *sliced(
    chunks: AsyncIterable<Slice<Row & Stamped>> | Slice<Row & Stamped>[],
  ): AsyncGenerator<Slice<Row & Stamped>> {
    let slice: Slice<Row & Stamped> = { rows: [], bytes: 0 };
    let version: string | undefined;
    const maxRows = Math.min(this.settings.config.batch_size, MAX_SLICE_ROWS);
    for await (const chunk of chunks) {
      const rowBytes = chunk.bytes / chunk.rows.length;
      for (const row of chunk.rows) {
        // A slice's records share a resource, which has the version.
        const itsVersion = this.versions.at(this.node, timeOf(row));
        if (itsVersion !== version && slice.rows.length > 0) {
          yield slice;
          slice = { rows: [], bytes: 0 };
        }
        version = itsVersion;
        slice.bytes += rowBytes;
        if (slice.rows.push(row) < maxRows && slice.bytes < MAX_SLICE_BYTES) continue;
        yield slice;
        slice = { rows: [], bytes: 0 };
      }
    }
    if (slice.rows.length > 0) yield slice;
  }

  private async *chunks(range: Range): AsyncGenerator<Slice<Row & Stamped>> {
    const select = this.rowsOf(range);
    if (range.from === range.to || this.server.streams(this.node, select))
      return yield* this.server.read(this.node, select);
    const buckets = await this.count(range.from, range.to, range.to - range.from + 1, false);
    for (const part of planRanges(buckets, ({ rows }) => rows > 0, UNSTREAMED_ROWS))
      yield* this.server.read(this.node, this.rowsOf(part));
  }

  private stampColumns(): Columns<Stamped> {
    return {
      second: number(this.layout.second),
      micros: number(this.layout.micros),
      key: number(this.key),
      copy: number('0'),
    };
  }

  /**
   * A count that may close minutes is asked together with the node's tables and the login's settings. A count of a new
   * query_log alone, after a rename, would close the minutes that are still unread in the old one, and new settings may
   * have cut the count short.
   */
  private async checked(counts: Select<Bucket>[]): Promise<Bucket[]> {
    const { node } = this;
    const [present, ...parts] = await this.server.askEach<[PresentTable, ...Bucket[]]>(
      node,
      presentTables(this.from),
      ...counts,
    );
    const uuids = new Map([...node.tables.get(this.from)!.uuids].map(([key, uuid]) => [partsOf(key).table, uuid]));
    const members = present.filter(({ name }) => !isSystemKey(this.from) || familyOf(name) === this.from);
    const isKnown = ({ name, uuid, digest }: PresentTable) =>
      uuids.get(name) === uuid && digest === node.settingsDigest;
    if (members.length === uuids.size && members.every(isKnown)) return parts.flat();
    this.server.forgetDetails();
    throw new ShortRead("it was renamed or replaced during the poll, or the settings of chtail's login changed.");
  }

  private wanted({ from, to }: { from: number; to?: number }): { where: string; commonWhere: string } {
    return {
      where: this.layout.between(from, to),
      commonWhere: this.conditions.map((condition) => `(${condition})`).join(' OR '),
    };
  }
}
