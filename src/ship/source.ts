import { connect, type Link } from '../clickhouse/connect.js';
import type { Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import type { Config, SourceConfig } from '../config/schema.js';
import type { Attributes } from '../signals/records.js';
import type { ShippedRow, ShippedTable } from '../tables/index.js';
import type { Records, Settings } from '../tables/table.js';
import type { Stamped } from '../tail/types.js';
import { Contexts } from './contexts.js';
import type { MakeRecords } from './parcel.js';
import { WAIT } from './scene.js';

/** A configured source: how to reach it, and how its rows become records. It keeps no position. */
export class Source {
  readonly link: Link;
  readonly server: Server;
  /** The nodes that answered last. */
  nodes: Node[] = [];
  private readonly contexts: Contexts;
  private readonly writers: { username: string; database: string }[];

  constructor(
    readonly config: SourceConfig,
    destinations: Config['destinations'],
  ) {
    this.link = connect(config);
    this.server = this.link.server;
    this.contexts = new Contexts(this.server);
    this.writers = destinations.filter((destination) => destination.type === 'clickhouse');
  }

  get name(): string {
    return this.config.name;
  }

  async discover(thorough = true): Promise<Node[]> {
    this.nodes = await this.server.discover(thorough);
    return this.nodes;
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

  resourceOf(node?: Pick<Node, 'id' | 'host'> & Partial<Node>): Attributes {
    // What names the node comes last: two nodes that shared it would overwrite each other's series.
    return {
      'service.name': this.config.service_name,
      'service.version': node?.version,
      'host.name': node?.host,
      ...this.config.attributes,
      'service.instance.id': node?.id,
      'clickhouse.source': this.config.name,
    };
  }

  /** A row waits for its context only if the caller is `patient`. */
  async recordMaker(
    node: Node,
    table: ShippedTable,
    rows: readonly (ShippedRow & Stamped)[],
    patient: boolean,
  ): Promise<MakeRecords> {
    const settings = this.settingsOf(node);
    const contexts = await this.contexts.of(table.name, rows, { node, nodes: this.nodes, settings, patient });
    return () =>
      contexts.map((context, i) => (context === WAIT ? undefined : table.records(rows[i]!, context, settings)));
  }

  /** For a caller that waits for no context. */
  async recordsOf(
    node: Node,
    table: ShippedTable,
    rows: readonly (ShippedRow & Stamped)[],
  ): Promise<readonly Records[]> {
    return (await this.recordMaker(node, table, rows, false))() as readonly Records[];
  }

  close(): void {
    this.link.close();
  }
}
