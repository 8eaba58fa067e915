import { CODES, hasCode, SourceError } from '../clickhouse/errors.js';
import { ambiguousIdAdvice } from '../clickhouse/heartbeat-history.js';
import type { LoginSettings } from '../clickhouse/login-settings.js';
import { sameStart, type Node } from '../clickhouse/node.js';
import type { Server } from '../clickhouse/server.js';
import type { Ask } from '../clickhouse/together.js';
import { clock } from '../clock.js';
import type { SourceConfig } from '../config/schema.js';
import { SIGNALS } from '../signals/records.js';
import { tablesFor } from '../tables/index.js';
import type { Settings } from '../tables/table.js';
import type { Diagnosis } from './diagnosis.js';
import { UNDECIDED, type Finding } from './inspection.js';
import { diagnoseLogin, readResultSettings } from './login-diagnoses.js';
import { fullDisk } from './storage-inspection.js';
import { inspectTable } from './table-inspection.js';

const RETRY_MS = 250;
/** Under a row policy a count is a scan. An inspection then waits this many times as long as the last one took. */
const REST_FACTOR = 20;

interface Inspected {
  startedAt: number;
  /** When chtail first queried this run of the server. */
  firstAskedAt: number;
  /** Since when each table that has no row from this run has been seen to be owed one. */
  owedSince: Map<string, number>;
  notBefore: number;
  diagnoses: Diagnosis[];
  undecided: boolean;
  /** Set if the inspection itself failed. Nothing is then known about the node's answers. */
  failure: SourceError | undefined;
}

/** What the inspector needs of its source. */
interface Inspectable {
  config: SourceConfig;
  server: Server;
  nodes: readonly Node[];
  settingsOf(node: Node): Settings;
}

/** Looks for what keeps a node's rows from being read without any error, and remembers what it found. */
export class Inspector {
  private readonly inspected = new Map<string, Inspected>();

  /** Read once, and again only while they cut answers short. A read that they cut later does not match its count. */
  private resultSettings: LoginSettings | undefined;

  constructor(private readonly source: Inspectable) {}

  diagnosesOf(node: Node): Diagnosis[] {
    return [
      ...diagnoseLogin(node, this.resultSettings ?? new Map(), this.source.config),
      ...(this.inspected.get(node.id)?.diagnoses ?? []),
    ];
  }

  /** Whether a count of the table is known to be whole. */
  trusts(node: Node, table: string): boolean {
    if (this.inspected.get(node.id)?.failure) return false;
    return !this.diagnosesOf(node).some((each) => each.shortensAnswers && (each.table ?? table) === table);
  }

  hasInspected(node: Node): boolean {
    const last = this.inspected.get(node.id);
    return last !== undefined && !last.failure;
  }

  /** Why some of the cluster's replicas are not being read, if so. `down` of them are known and reported already. */
  absences(down = 0): string[] {
    const { server, nodes } = this.source;
    const { clusterSize = 0, ambiguousIds } = server;
    if (ambiguousIds.length > 0) return ambiguousIds.map(ambiguousIdAdvice);
    if (nodes.length + down >= clusterSize) return [];
    return [`only ${nodes.length} of the cluster's ${clusterSize} replicas answer. The others are read once they do.`];
  }

  async inspect(node: Node, ask: Ask = this.source.server.askingTogether(node)): Promise<void> {
    const { config, nodes } = this.source;
    const last = this.inspected.get(node.id);
    const now = clock.now();
    if (last && !last.undecided && now < last.notBefore) return;
    const sameRun = last && sameStart(last.startedAt, node.startedAt) ? last : undefined;
    const { firstAskedAt = now, owedSince = new Map<string, number>() } = sameRun ?? {};
    const isOverdue = (table: string) => {
      if (!owedSince.has(table)) owedSince.set(table, now);
      return now - owedSince.get(table)! > config.flush_wait;
    };
    // The start is known to a second, so a query in the server's first second may pass for an older one.
    const ownQueriesAreDue = now - firstAskedAt > config.flush_wait + (node.now() - node.startedAt < 60 ? 1000 : 0);
    const run = (asking: Ask) => {
      const inspection = {
        ask: asking,
        node,
        nodes,
        ownUsers: this.source.settingsOf(node).ownUsers,
        ownQueriesAreDue,
        config,
        isOverdue,
      };
      return Promise.all([
        fullDisk(asking, node),
        ...tablesFor(config, SIGNALS).flatMap((table) => inspectTable(inspection, table)),
      ]);
    };
    let failure: SourceError | undefined;
    const findings: Finding[] = await run(ask)
      // The fault may be that of another question in the shared statement.
      .catch((error: unknown) =>
        error instanceof SourceError && error.code
          ? run(this.source.server.askingTogether(node))
          : Promise.reject(error),
      )
      .catch((error: unknown) => {
        if (!(error instanceof SourceError)) throw error;
        failure = error;
        return isPassing(error) ? (last?.diagnoses ?? []) : [unchecked(error)];
      });
    if (!this.resultSettings || diagnoseLogin(node, this.resultSettings, config).some(({ level }) => level === 'fail'))
      await this.readResultSettings();
    this.inspected.set(node.id, {
      startedAt: node.startedAt,
      firstAskedAt,
      owedSince,
      notBefore: failure && isPassing(failure) ? 0 : clock.now() + REST_FACTOR * (clock.now() - now),
      diagnoses: findings.filter((finding) => typeof finding === 'object'),
      undecided: findings.includes(UNDECIDED),
      failure,
    });
  }

  /** For a command that gives one verdict. Just after a server's start, that takes until its first flush. */
  async inspectFully(node: Node): Promise<Diagnosis[]> {
    if (!this.hasInspected(node)) await this.inspect(node);
    while (this.inspected.get(node.id)!.undecided) {
      await clock.sleep(RETRY_MS);
      await this.inspect(node);
    }
    const { failure } = this.inspected.get(node.id)!;
    if (failure && isPassing(failure)) throw failure;
    return this.diagnosesOf(node);
  }

  forgetNode(id: string): void {
    this.inspected.delete(id);
  }

  private async readResultSettings(): Promise<void> {
    this.resultSettings = await readResultSettings(this.source.server.connection).catch((error: unknown) => {
      if (!(error instanceof SourceError)) throw error;
      // A limit that refuses the test, with a code, would refuse a read too and not shorten it.
      return error.code === undefined ? this.resultSettings : new Map();
    });
  }
}

/** The node did not answer, is busy, or has just changed a table. Its streams report that if it lasts. */
export const isPassing = (error: SourceError): boolean =>
  (error.code === undefined && !error.silent) ||
  hasCode(error, CODES.noSuchTable, CODES.noSuchColumn, CODES.busy, CODES.deadReplica);

const unchecked = ({ message }: SourceError): Diagnosis => ({
  level: 'fail',
  text: 'chtail could not check that it sees every row of the log tables',
  fix: message,
});
