import { connect, type Link } from '../clickhouse/connect.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import type { Config, SourceConfig } from '../config/schema.js';
import type { ClickHouseWriter } from '../destinations/destination.js';
import { backendOf } from '../destinations/index.js';
import type { Attributes } from '../signals/records.js';
import { tablesToDescribe } from '../tables/index.js';
import type { Settings } from '../tables/table.js';
import { Inspector } from './inspector.js';
import { NodeVersions } from './node-versions.js';
import { SharedReads } from './shared-reads.js';

/** A configured source: how to reach it, and which of its queries are chtail's own. It keeps no position. */
export class Source {
  readonly link: Link;
  readonly server: Server;
  readonly inspector = new Inspector(this);
  readonly versions: NodeVersions;
  /** The nodes that answered last. */
  nodes: Node[] = [];
  private readonly writers: ClickHouseWriter[];
  private readonly destinations: number;
  private readonly sharedReads = new WeakMap<Node, SharedReads>();

  constructor(
    readonly config: SourceConfig,
    destinations: Config['destinations'],
  ) {
    this.link = connect(config, tablesToDescribe(config));
    this.server = this.link.server;
    this.versions = new NodeVersions(config);
    this.destinations = destinations.length;
    this.writers = destinations.flatMap((destination) => backendOf(destination).clickHouseWriter?.(destination) ?? []);
  }

  get name(): string {
    return this.config.name;
  }

  async discover(thorough = true): Promise<Node[]> {
    this.nodes = await this.server.discover(thorough);
    return this.nodes;
  }

  /** Each discovery describes a node in a new object, so no read outlives its poll. With one destination none is shared. */
  sharedReadsOf(node: Node): SharedReads | undefined {
    if (this.destinations > 1 && !this.sharedReads.has(node))
      this.sharedReads.set(node, new SharedReads(this.destinations));
    return this.sharedReads.get(node);
  }

  settingsOf(node: Node): Settings {
    // A remote replica may know the reader by another name than the node that was asked.
    const users = [
      ...(this.config.url === undefined ? [] : [this.config.username]),
      node.user,
      ...this.writers.map(({ username }) => username),
    ];
    return {
      config: this.config,
      ownUsers: [...new Set(users)].sort(),
      destinationDatabases: [...new Set(this.writers.map(({ database }) => database))].sort(),
    };
  }

  /** `timeUs` is that of the records, where they may be from before an upgrade. */
  resourceOf(node?: Pick<Node, 'id' | 'host' | 'version'>, timeUs = Infinity): Attributes {
    // What names the node comes last: two nodes that shared it would overwrite each other's series.
    return {
      'service.name': this.config.service_name,
      'service.version': node && this.versions.at(node, timeUs),
      'host.name': node?.host,
      ...this.config.attributes,
      'service.instance.id': node?.id,
      'clickhouse.source': this.config.name,
    };
  }

  close(): void {
    this.link.close();
  }
}
