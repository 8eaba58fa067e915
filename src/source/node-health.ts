import { SourceError } from '../clickhouse/errors.js';
import { clockStepSince, type Node } from '../clickhouse/node.js';
import type { Ask } from '../clickhouse/together.js';
import { clock } from '../clock.js';
import type { Monitor, Subject } from '../internal-events/monitor.js';
import { LOGIN } from '../internal-events/status.js';
import { groupBy } from '../lists.js';
import type { State } from '../state/state.js';
import { CoverageWatch } from './coverage-watch.js';
import { UNLOGGED_CAUSES } from './coverage.js';
import { sentenceOf, type Diagnosis } from './diagnosis.js';
import { isPassing } from './inspector.js';
import type { KnownNode } from './known-node.js';
import { missingGrantsNotice, noteOptionalTables } from './optional-grants.js';
import { OwnCost } from './own-cost.js';
import type { Source } from './source.js';
import { countFailedFlushes, storageAdvice } from './storage-inspection.js';

type FailedFlushes = KnownNode['failedFlushes'];

/** Reports what one node loses or hides: the inspector's diagnoses, unlogged queries and failed flushes. It also counts what chtail costs the node. */
export class NodeHealth {
  readonly ownCost = new OwnCost();
  private readonly coverage: CoverageWatch;
  private readonly subject: Subject;
  private reported: Diagnosis[] = [];
  private detailsAt = clock.now();

  constructor(
    private readonly source: Source,
    private readonly state: State,
    private readonly monitor: Monitor,
    nodeId: string,
  ) {
    this.subject = { source: source.name, node: nodeId };
    this.coverage = new CoverageWatch(source, state, nodeId);
  }

  /** Asks the node, as a rule in one statement. Returns its failed flushes, for the next call. */
  async check(node: Node, failedFlushes: FailedFlushes): Promise<FailedFlushes> {
    const { source } = this;
    const ask = source.server.askingTogether(node, 'health');
    // A node that does not answer is reported by its streams, and a table that has changed is asked about again.
    const unlessFailing = <Result>(asking: Promise<Result>) =>
      asking.catch((error: unknown) => {
        if (!(error instanceof SourceError)) throw error;
        if (!isPassing(error))
          this.monitor.warn(
            this.subject,
            `cannot read the server's counts of its queries and failed flushes: ${error.message}`,
          );
        return undefined;
      });
    const [flushes] = await Promise.all([
      unlessFailing(this.checkFlushes(node, ask, failedFlushes)),
      source.config.query_log.enabled && unlessFailing(this.checkCoverage(node, ask)),
      source.config.query_log.enabled && unlessFailing(this.countOwnCost(node, ask)),
      source.inspector.inspect(node, ask),
      source.versions.learn(node, ask, this.state),
    ]);
    return flushes ?? failedFlushes;
  }

  /** Brings the open problems in line with what the inspector now knows. */
  report(node: Node): void {
    const { monitor } = this;
    const diagnoses = this.source.inspector.diagnosesOf(node);
    const failing = groupBy(
      diagnoses.filter(({ level }) => level === 'fail'),
      ({ table }) => table,
    );
    for (const each of this.reported) if (!failing.has(each.table)) monitor.recover(this.subjectOf(each));
    for (const its of failing.values()) monitor.fail(this.subjectOf(its[0]!), its.map(sentenceOf).join(' '));
    for (const each of diagnoses)
      if (each.level === 'warn') monitor.notice(this.subjectOf(each), 'warn', sentenceOf(each));
    // The cause may be a setting, and the tables show no sign when that is mended.
    if (failing.size > 0 && clock.now() - this.detailsAt > 4 * this.source.config.poll_interval) {
      this.source.server.forgetDetails();
      this.detailsAt = clock.now();
    }
    this.reported = diagnoses;
  }

  noteGrants(node: Node): void {
    const { config } = this.source;
    noteOptionalTables(this.state, config, node);
    const notice = missingGrantsNotice(config, node);
    // Its subject has no node, so that a cluster gets it once.
    for (const each of [notice, storageAdvice(node)])
      if (each) this.monitor.notice({ source: config.name }, 'info', each);
  }

  /** For a node that no longer answers, which is a problem of its own. */
  withdraw(): void {
    for (const each of this.reported.splice(0)) this.monitor.withdraw(this.subjectOf(each));
  }

  private subjectOf({ table = LOGIN }: Diagnosis): Subject {
    return { ...this.subject, table };
  }

  private async checkCoverage(node: Node, ask: Ask): Promise<void> {
    const { monitor, subject } = this;
    const advice = CoverageWatch.adviceFor(node);
    if (advice) monitor.notice(subject, 'info', advice);
    for (const [user, count] of await this.coverage.step(node, ask)) {
      monitor.count('unlogged_queries', subject, count);
      const whose = user ? ` of user ${user}` : '';
      monitor.notice(
        subject,
        'warn',
        `the server ran queries${whose} that have no readable row in query_log, so they are not delivered. ${UNLOGGED_CAUSES} \`chtail status\` has the count.`,
      );
    }
  }

  private async countOwnCost(node: Node, ask: Ask): Promise<void> {
    const cost = await this.ownCost.readMore(node, ask, this.source.settingsOf(node));
    if (!cost) return;
    this.monitor.count('server_statements', this.subject, cost.statements);
    this.monitor.count('server_cpu_seconds', this.subject, cost.cpuSeconds);
  }

  private async checkFlushes(node: Node, ask: Ask, last: FailedFlushes): Promise<FailedFlushes> {
    const count = await countFailedFlushes(ask, node);
    const fresh = count - (last && clockStepSince(last, node) !== undefined ? last.count : 0);
    if (fresh <= 0) return last;
    this.monitor.count('server_drops', this.subject, fresh);
    this.monitor.warn(
      this.subject,
      `${fresh} flushes of the server's log tables failed (SystemLogErrorOnFlush). Their rows were never stored, so no reader can deliver them.`,
    );
    return { startedAt: node.startedAt, clockOffset: node.clockOffset, count };
  }
}
