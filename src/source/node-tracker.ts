import { Asleep, SourceError } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { unsupportedNotice } from '../clickhouse/oldest-version.js';
import { clock } from '../clock.js';
import { messageOf } from '../errors.js';
import type { Monitor } from '../internal-events/monitor.js';
import { allEnded } from '../lists.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import { describeKept } from '../state/set-aside.js';
import type { State } from '../state/state.js';
import { hasLeft, isDown, KNOWN_NODE_NOTE, type KnownNode } from './known-node.js';
import { NodeHealth } from './node-health.js';
import { slowTickMs } from './slow-tick.js';
import type { Source } from './source.js';

const SHARE_FOR_MS = 500;

/** Which of a source's nodes are there, shared by everything that polls it. Reports those that come and go. */
export class NodeTracker {
  /** Why some replica's rows cannot be read now, if so. */
  incomplete: string | undefined;
  /** Why a Cloud service is not being polled, if so. */
  asleep: string | undefined;
  private latest: { at: number; nodes: Promise<Node[]> } | undefined;
  private thoroughAt = 0;
  private readonly health = new Map<string, NodeHealth>();
  private readonly known: Map<string, KnownNode>;

  constructor(
    readonly source: Source,
    private readonly state: State,
    private readonly monitor: Monitor,
    private readonly onExpired: (node: string) => void,
  ) {
    this.known = state.notes(source.name, KNOWN_NODE_NOTE);
  }

  /** Whether each node answered last, but for those that are gone. */
  presence(): Map<string, boolean> {
    return new Map(
      [...this.known]
        .filter(([, presence]) => presence.missingSince === undefined || isDown(presence))
        .map(([id]) => [id, this.source.nodes.some((node) => node.id === id)]),
    );
  }

  /** The share of a core that chtail's statements have lately taken, on each node where that is known. */
  ownCores(): number[] {
    return this.source.nodes.flatMap(({ id }) => this.health.get(id)?.ownCost.cores ?? []);
  }

  nodes(): Promise<Node[]> {
    if (!this.latest || clock.now() - this.latest.at > Math.min(SHARE_FOR_MS, this.source.config.poll_interval / 2)) {
      const latest = { at: Infinity, nodes: this.refresh().finally(() => (latest.at = clock.now())) };
      this.latest = latest;
    }
    return this.latest.nodes;
  }

  /** For a single run: whether every row of the nodes that answer can be read. */
  async seesEveryRow(): Promise<boolean> {
    const { nodes, inspector } = this.source;
    for (const node of nodes) {
      await inspector.inspectFully(node);
      this.healthOf(node).report(node);
    }
    return nodes.every((node) => inspector.diagnosesOf(node).every(({ level }) => level !== 'fail'));
  }

  private async refresh(): Promise<Node[]> {
    const { source, monitor } = this;
    const subject = { source: source.name };
    const isTick = clock.now() - this.thoroughAt > slowTickMs(source.config.poll_interval);
    const thorough = isTick || this.incomplete !== undefined;
    try {
      // Only the first look is exhaustive for a lone server: every later poll is another chance to meet a second node.
      const nodes = await source.discover(thorough && (this.thoroughAt === 0 || this.known.size > 1));
      this.track(nodes);
      if (isTick) this.thoroughAt = clock.now();
      // A node is inspected before its first poll, which might otherwise close minutes on answers that are short.
      await allEnded(
        nodes.map((node) =>
          this.checkHealth(node, isTick || !source.inspector.hasInspected(node) || !source.versions.knows(node)),
        ),
      );
      monitor.recover(subject);
      if (this.asleep) monitor.log.info(subject, 'polling resumes');
      this.asleep = undefined;
      return nodes;
    } catch (error) {
      if (error instanceof SourceError) {
        source.nodes = [];
        this.asleep = undefined;
        if (!source.server.connection.closed) monitor.fail(subject, messageOf(error));
      } else if (error instanceof Asleep && error.message !== this.asleep) {
        this.asleep = error.message;
        monitor.recover(subject);
        monitor.log.info(subject, `${error.message}; its rows will be read when it next runs`);
      }
      throw error;
    }
  }

  private track(nodes: Node[]): void {
    const source = this.source.name;
    for (const { id, version, tables } of nodes) {
      if (!this.known.has(id)) this.monitor.log.info({ source, node: id }, `found ClickHouse ${version}`);
      const unsupported = unsupportedNotice(version);
      if (unsupported) this.monitor.notice({ source, node: id }, 'warn', unsupported);
      this.save(id, {
        data: tables.get('query_log')?.uuids.get('query_log'),
        failedFlushes: this.known.get(id)?.failedFlushes,
      });
      this.monitor.recover({ source, node: id });
    }
    const down: string[] = [];
    for (const [id, presence] of this.known) {
      if (nodes.some((node) => node.id === id) || this.source.server.ambiguousIds.includes(id)) continue;
      const subject = { source, node: id };
      this.health.get(id)?.withdraw();
      const missing = {
        ...presence,
        missingSince: presence.missingSince ?? clock.wall(),
        left: hasLeft(presence, nodes, this.source.server.clusterSize),
      };
      if (clock.wall() - missing.missingSince > RETENTION_SECONDS * 1000) {
        this.expire(id);
        continue;
      }
      this.save(id, missing);
      if (isDown(missing)) {
        down.push(id);
        this.monitor.fail(
          subject,
          `node ${id} does not answer. Its position is held for 7 days; if it is gone for good, run \`chtail reset --source ${source} --node ${id}\`.`,
        );
      } else {
        this.monitor.recover(subject);
        this.monitor.notice(
          subject,
          'warn',
          'the node is gone. Rows that it wrote after its last poll are delivered only if it returns, or if its history is copied to another node.',
        );
      }
    }
    const absences = this.source.inspector.absences(down.length);
    const cluster = { source, node: '(unknown)' };
    if (absences.length > 0) this.monitor.fail(cluster, absences.join(' '));
    else this.monitor.recover(cluster);
    this.incomplete = down.length + absences.length > 0 ? 'a node does not answer.' : undefined;
  }

  private expire(node: string): void {
    const subject = { source: this.source.name, node };
    this.state.forget(subject);
    this.known.delete(node);
    this.health.delete(node);
    this.source.inspector.forgetNode(node);
    this.monitor.forgetNode(subject.source, node);
    this.onExpired(node);
    const kept = describeKept(this.state.setAside(subject));
    this.monitor.log.warn(
      subject,
      `the node has been gone for 7 days, so its positions are forgotten${kept && `. ${kept}`}`,
    );
  }

  private healthOf({ id }: Node): NodeHealth {
    if (!this.health.has(id)) this.health.set(id, new NodeHealth(this.source, this.state, this.monitor, id));
    return this.health.get(id)!;
  }

  private async checkHealth(node: Node, asks: boolean): Promise<void> {
    const known = this.known.get(node.id);
    if (asks)
      this.save(node.id, { ...known, failedFlushes: await this.healthOf(node).check(node, known?.failedFlushes) });
    this.healthOf(node).report(node);
    this.healthOf(node).noteGrants(node);
  }

  private save(node: string, presence: KnownNode): void {
    if (JSON.stringify(presence) === JSON.stringify(this.known.get(node))) return;
    this.known.set(node, presence);
    this.state.saveNote({ source: this.source.name, node, name: KNOWN_NODE_NOTE }, presence);
  }
}
