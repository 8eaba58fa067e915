import { number } from '../clickhouse/columns.js';
import { Asleep, SourceError } from '../clickhouse/errors.js';
import { sameStart, type Node } from '../clickhouse/node.js';
import { messageOf } from '../errors.js';
import type { Monitor } from '../internal-events/monitor.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { State } from '../state/state.js';
import { hasLeft, isDown, KNOWN_NODE_NOTE, type KnownNode } from './known-node.js';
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
  private clusterSize: number | undefined;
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

  nodes(): Promise<Node[]> {
    if (!this.latest || Date.now() - this.latest.at > Math.min(SHARE_FOR_MS, this.source.config.poll_interval / 2)) {
      const latest = { at: Infinity, nodes: this.refresh().finally(() => (latest.at = Date.now())) };
      this.latest = latest;
    }
    return this.latest.nodes;
  }

  private async refresh(): Promise<Node[]> {
    const { source, monitor } = this;
    const subject = { source: source.name };
    const thorough =
      Date.now() - this.thoroughAt > slowTickMs(source.config.poll_interval) || this.incomplete !== undefined;
    const before = source.nodes.length;
    try {
      // Only the first look is exhaustive for a lone server: every later poll is another chance to meet a second node.
      const nodes = await source.discover(thorough && (this.thoroughAt === 0 || this.known.size > 1));
      if (thorough || nodes.length !== before) this.clusterSize = await source.server.clusterSize();
      this.track(nodes);
      if (thorough) {
        this.thoroughAt = Date.now();
        for (const node of nodes) await this.watchFlushes(node);
      }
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
      this.save(id, {
        data: tables.get('query_log')?.uuids.get('query_log'),
        failedFlushes: this.known.get(id)?.failedFlushes,
      });
      this.monitor.recover({ source, node: id });
    }
    const down: string[] = [];
    for (const [id, presence] of this.known) {
      if (nodes.some((node) => node.id === id)) continue;
      const subject = { source, node: id };
      const missing = {
        ...presence,
        missingSince: presence.missingSince ?? Date.now(),
        left: hasLeft(presence, nodes, this.clusterSize),
      };
      if (Date.now() - missing.missingSince > RETENTION_SECONDS * 1000) {
        this.state.forget(subject);
        this.known.delete(id);
        this.monitor.forgetNode(source, id);
        this.onExpired(id);
        this.monitor.log.warn(subject, 'the node has been gone for 7 days, so its positions are forgotten');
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
    const unseen = (this.clusterSize ?? 0) - nodes.length - down.length;
    const cluster = { source, node: '(unknown)' };
    if (unseen > 0)
      this.monitor.fail(
        cluster,
        `only ${nodes.length} of the cluster's ${this.clusterSize} replicas answer. The others are read once they do.`,
      );
    else this.monitor.recover(cluster);
    this.incomplete = down.length > 0 || unseen > 0 ? 'a node does not answer.' : undefined;
  }

  private async watchFlushes(node: Node): Promise<void> {
    if (!node.tables.has('events')) return;
    const select = { table: 'events', columns: { count: number('value') }, where: "event = 'SystemLogErrorOnFlush'" };
    // A failure here is the node's own, and its streams report it.
    const count = (await this.source.server.ask(node, select).catch(() => undefined))?.[0]?.count;
    if (!count) return;
    const last = this.known.get(node.id)?.failedFlushes;
    const fresh = count - (last && sameStart(last.startedAt, node.startedAt) ? last.count : 0);
    if (fresh <= 0) return;
    this.save(node.id, { ...this.known.get(node.id), failedFlushes: { startedAt: node.startedAt, count } });
    const subject = { source: this.source.name, node: node.id };
    this.monitor.count('server_drops', subject, fresh);
    this.monitor.warn(
      subject,
      `${fresh} flushes of the server's log tables failed (SystemLogErrorOnFlush). Their rows were never stored, so no reader can deliver them.`,
    );
  }

  private save(node: string, presence: KnownNode): void {
    if (JSON.stringify(presence) === JSON.stringify(this.known.get(node))) return;
    this.known.set(node, presence);
    this.state.saveNote({ source: this.source.name, node, name: KNOWN_NODE_NOTE }, presence);
  }
}
