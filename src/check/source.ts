import { IDLING_WARNING, mayIdleUnguarded } from '../clickhouse/connect.js';
import { Asleep } from '../clickhouse/errors.js';
import type { Node } from '../clickhouse/node.js';
import { unsupportedNotice } from '../clickhouse/oldest-version.js';
import { messageOf } from '../errors.js';
import { CoverageWatch } from '../source/coverage-watch.js';
import { hasOptionalGrant, missingGrantsNotice } from '../source/optional-grants.js';
import type { Source } from '../source/source.js';
import { SIGNALS } from '../signals/records.js';
import { tablesFor, type ShippedTable } from '../tables/index.js';
import { checkFilters, checkProfileEvents } from './config-names.js';
import { ok, type Finding } from './finding.js';
import { checkSettings } from './settings.js';
import { checkLogTable, checkMetricTables, checkTablesVisible } from './tables.js';

const MAX_SKEW_SECONDS = 5;

function checkNode(node: Node): Finding[] {
  const skew = node.now() - Date.now() / 1000;
  const clock = `its clock is ${Math.abs(skew).toFixed(1)} s ${skew > 0 ? 'ahead of' : 'behind'} this machine's`;
  const version = `node ${node.id}: ClickHouse ${node.version}, zone ${node.timeZone}, user ${node.user}`;
  const unsupported = unsupportedNotice(node.version);
  return [
    unsupported ? { level: 'warn', text: version, fix: unsupported } : ok(version),
    Math.abs(skew) <= MAX_SKEW_SECONDS
      ? ok(clock)
      : {
          level: 'warn',
          text: clock,
          fix: "No row is lost, but spans will not line up with your application's. Run NTP on both.",
        },
  ];
}

export async function checkSource(source: Source): Promise<Finding[]> {
  const { config, server } = source;
  const findings: Finding[] = mayIdleUnguarded(config) ? [{ level: 'warn', text: IDLING_WARNING }] : [];
  try {
    const nodes = await source.discover();
    findings.push(
      ok(
        `connected to ${server.connection.transport.address}: ${nodes.length} ${nodes.length === 1 ? 'node' : 'nodes'}`,
      ),
    );
    findings.push(...source.inspector.absences().map((text): Finding => ({ level: 'fail', text })));
    findings.push(...(await checkSettings(source)));
    if (config.metrics.enabled) findings.push(...(await checkTablesVisible(source, nodes[0]!)));
    for (const node of nodes) {
      findings.push(...checkNode(node));
      const notice = missingGrantsNotice(config, node);
      const isInNotice = ({ name }: ShippedTable) => notice && !node.tables.has(name) && hasOptionalGrant(config, name);
      for (const table of tablesFor(config, SIGNALS))
        if (!isInNotice(table)) findings.push(...(await checkLogTable(source, node, table)));
      if (notice && !findings.some(({ text }) => text === notice)) findings.push({ level: 'note', text: notice });
      findings.push(...(await source.inspector.inspectFully(node)));
      const advice = config.query_log.enabled && CoverageWatch.adviceFor(node);
      if (advice) findings.push({ level: 'note', text: advice });
      if (config.metrics.enabled) findings.push(...checkMetricTables(node));
      findings.push(...(await checkProfileEvents(source, node)));
    }
    findings.push(...(await checkFilters(source, nodes)));
  } catch (error) {
    findings.push(
      error instanceof Asleep
        ? { level: 'note', text: `${error.message}, and was left so` }
        : { level: 'fail', text: messageOf(error) },
    );
  }
  return findings;
}
