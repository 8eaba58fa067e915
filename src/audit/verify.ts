import { Asleep } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { clock } from '../clock.js';
import { messageOf, StateError } from '../errors.js';
import type { Exporter } from '../export/exporter.js';
import { CoverageWatch, type NodeCoverage } from '../source/coverage-watch.js';
import { sentenceOf } from '../source/diagnosis.js';
import { hasLeft, isDown, KNOWN_NODE_NOTE, type KnownNode } from '../source/known-node.js';
import { NOTHING_TO_READ, readsNothing } from '../source/missing-tables.js';
import type { Source } from '../source/source.js';
import { storageAdvice } from '../source/storage-inspection.js';
import { hasOrigin, openStream } from '../source/stream-start.js';
import type { State } from '../state/state.js';
import { ROW_SIGNALS, type StreamKey } from '../state/stream-key.js';
import { tablesFor, type ShippedTable } from '../tables/index.js';
import { sumOf, worstOf, type Counts } from './reconcile.js';
import { resendSetAside } from './set-aside.js';
import { StreamAudit } from './stream-audit.js';

export interface StreamReport extends StreamKey, Counts {
  /** Those with missing or refused rows. */
  minutes: ({ minute: string } & Counts)[];
}

export interface Verification {
  streams: StreamReport[];
  /** Each node's own count of its queries, held against query_log. */
  coverage: NodeCoverage[];
  /** Rows that a repair sent. */
  repaired: number;
  /** What could not be compared or repaired. The result proves nothing about it. */
  errors: string[];
  /** What deserves a look, and does not change the result. */
  warnings: string[];
  /** What was passed over for a reason that is no fault. */
  skipped: string[];
}

interface Compared {
  audit: StreamAudit;
  minutes: Map<number, Counts>;
}

/** Compares one source's rows, from the second `since` on, with what its destinations have acknowledged. */
export class SourceAudit {
  private readonly result: Verification = {
    streams: [],
    coverage: [],
    repaired: 0,
    errors: [],
    warnings: [],
    skipped: [],
  };

  constructor(
    private readonly source: Source,
    private readonly state: State,
    private readonly since: number,
    /** Set if missing rows are to be sent. */
    private readonly repairs: { besideAgent: boolean } | undefined,
  ) {}

  async run(exporters: Exporter[]): Promise<Verification> {
    const { source, state } = this;
    await this.noting(source.name, () => this.findNodes());
    const watches = new Map(source.nodes.map((node) => [node, new CoverageWatch(source, state, node.id)]));
    // The counters are read first, so that the server can flush the rows behind them while the streams are compared.
    for (const [node, watch] of source.config.query_log.enabled ? watches : [])
      await this.noting(this.nameOf(node), () => watch.sample(node), this.result.warnings);
    for (const exporter of exporters) for (const node of source.nodes) await this.verifyNode(node, exporter);
    for (const [node, watch] of watches) await this.noting(this.nameOf(node), () => this.inspect(node, watch));
    return this.result;
  }

  private nameOf(node: Node): string {
    return `${this.source.name} ${node.id}`;
  }

  private async noting(what: string, work: () => Promise<void>, failures = this.result.errors): Promise<void> {
    await work().catch((error: unknown) => {
      if (error instanceof StateError) throw error;
      (error instanceof Asleep ? this.result.skipped : failures).push(`${what}: ${messageOf(error)}`);
    });
  }

  private async findNodes(): Promise<void> {
    const { source, state, result } = this;
    const nodes = await source.discover();
    for (const node of this.repairs ? nodes : [])
      await source.versions.learn(node, source.server.askingTogether(node), state);
    const { clusterSize, ambiguousIds } = source.server;
    result.errors.push(...source.inspector.absences().map((absence) => `${source.name}: ${absence}`));
    for (const [id, known] of state.notes<KnownNode>(source.name, KNOWN_NODE_NOTE)) {
      if (nodes.some((node) => node.id === id) || ambiguousIds.includes(id)) continue;
      const down = isDown({ missingSince: clock.wall(), ...known, left: hasLeft(known, nodes, clusterSize) });
      (down ? result.errors : result.skipped).push(
        `${source.name} ${id}: the node ${down ? 'does not answer' : 'is gone'}, so its rows are unknown.`,
      );
    }
  }

  /** Looks for the rows that a comparison of two reads cannot miss, because neither read shows them. */
  private async inspect(node: Node, watch: CoverageWatch): Promise<void> {
    const { source, result } = this;
    const what = this.nameOf(node);
    for (const diagnosis of await source.inspector.inspectFully(node))
      (diagnosis.level === 'fail' || diagnosis.shortensAnswers ? result.errors : result.warnings).push(
        `${what}: ${sentenceOf(diagnosis)}`,
      );
    const unseen = storageAdvice(node);
    if (unseen) result.skipped.push(`${what}: ${unseen}`);
    if (!source.config.query_log.enabled) return;
    const advice = CoverageWatch.adviceFor(node);
    if (advice) result.warnings.push(`${what}: ${advice}`);
    await this.noting(what, () => watch.compareAll(node), result.warnings);
    const figure = watch.figure(this.since);
    if (figure) result.coverage.push({ source: source.name, node: node.id, ...figure });
  }

  private async verifyNode(node: Node, exporter: Exporter): Promise<void> {
    const { source, state, result } = this;
    const { name: destination } = exporter.destination;
    const tables = tablesFor(source.config, exporter.signals);
    if (readsNothing(node, tables)) result.errors.push(`${this.nameOf(node)} to ${destination}: ${NOTHING_TO_READ}`);
    for (const table of tables) {
      const key = { source: source.name, destination, node: node.id, table: table.name };
      const what = `${this.nameOf(node)} ${table.name} to ${destination}`;
      const found = node.tables.get(table.name);
      if (found && table.optionalGrant && !hasOrigin(state, source, destination, table.name)) {
        result.skipped.push(`${what}: chtail has not run with this table yet.`);
      } else if (found) {
        for (const copy of found.ungranted)
          result.errors.push(`${what}: system.${copy} is not granted, so its rows are unknown.`);
        await this.noting(what, () => this.verifyTable(node, table, exporter, key, what));
      } else if (state.findStream(key)) result.errors.push(`${what}: the table is gone, or no longer granted.`);
      else if (table.expected) result.skipped.push(`${what}: the table is missing, disabled or not granted.`);
    }
  }

  private async verifyTable(
    node: Node,
    table: ShippedTable,
    exporter: Exporter,
    key: StreamKey,
    what: string,
  ): Promise<void> {
    const { result, since } = this;
    const compare = async (): Promise<Compared[]> => {
      const audits = this.auditsOf(node, table, exporter, key);
      const compared = [];
      for (const audit of audits) compared.push({ audit, minutes: await audit.verify(since) });
      // The agent removes a catch-up stream when it has drawn level, and its ledger then reads as empty.
      return audits.every(({ stream }) => stream.exists) ? compared : compare();
    };
    const compared = await compare();
    let report = reportOf(
      key,
      compared.map(({ minutes }) => minutes),
    );
    if (this.repairs && report.missing + report.refused > 0) {
      await this.noting(what, async () => {
        result.repaired += (await resendSetAside(this.state.setAsideOf(key), exporter.sender)).sent;
        for (const each of compared) await this.repair(each, what);
      });
      report = reportOf(
        key,
        (await compare()).map(({ minutes }) => minutes),
      );
    }
    result.streams.push(report);
  }

  private async repair({ audit, minutes }: Compared, what: string): Promise<void> {
    const { result } = this;
    const { stream } = audit;
    const missing = [...minutes].filter(([, counts]) => counts.missing > 0).map(([minute]) => minute);
    // A running agent sends the rows of its open minutes itself, and they would arrive twice.
    const ours = missing.filter((minute) => !this.repairs!.besideAgent || stream.ledger.isClosed(minute));
    if (ours.length < missing.length)
      result.warnings.push(
        `${what}: ${missing.length - ours.length} minutes are left to the running agent, which has yet to send them.`,
      );
    const messages = new Set<string>();
    for (const minute of ours) {
      if (!stream.exists) break;
      const { sent, failure } = await audit.repair(minute);
      result.repaired += sent;
      if (failure) messages.add(`${what}: ${failure.message}`);
      if (failure?.holds === 'signal') break;
    }
    result.errors.push(...messages);
  }

  /** One audit, or one for each signal while a signal has a position of its own. */
  private auditsOf(node: Node, table: ShippedTable, exporter: Exporter, key: StreamKey): StreamAudit[] {
    const { source, state } = this;
    const catchUp = ROW_SIGNALS.map((signal) => state.findStream(key, signal)).find(Boolean);
    const ordinary = openStream(state, source, { destination: key.destination, node, table });
    if (!ordinary) throw new Error('chtail has not run with these names and this state_dir.');
    return (catchUp ? [ordinary, catchUp] : [ordinary]).flatMap((stream) => {
      const signals = exporter.signals.filter((each) =>
        stream.signal ? each === stream.signal : each !== catchUp?.signal,
      );
      return signals.length > 0 ? [new StreamAudit(source, node, table, stream, exporter, signals)] : [];
    });
  }
}

function reportOf(key: StreamKey, bySignal: Map<number, Counts>[]): StreamReport {
  const minutes = new Map<number, Counts>();
  for (const [minute, counts] of bySignal.flatMap((each) => [...each]))
    minutes.set(minute, minutes.has(minute) ? worstOf(minutes.get(minute)!, counts) : counts);
  const differing = [...minutes].filter(([, { missing, refused }]) => missing + refused > 0);
  return {
    ...key,
    ...sumOf([...minutes.values()]),
    minutes: differing.map(([minute, counts]) => ({ minute: new Date(minute * 1000).toISOString(), ...counts })),
  };
}
