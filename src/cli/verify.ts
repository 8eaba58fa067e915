import { COUNTS, sumOf } from '../audit/reconcile.js';
import { SourceAudit, type StreamReport } from '../audit/verify.js';
import type { Problem } from '../internal-events/monitor.js';
import { problemsNote, statusesOf } from '../internal-events/status.js';
import { loadConfig } from '../load-config.js';
import { describeCoverage, UNLOGGED_CAUSES } from '../source/coverage.js';
import { State } from '../state/state.js';
import { signalsOf } from '../tables/index.js';
import { openRoutes } from './routes.js';
import { visitState, type CommonOptions } from './setup.js';
import { say, table } from './table.js';
import { parseTime, showTime } from './time.js';

const MAX_MINUTES_SHOWN = 20;

function describeMinutes({ source, node, table: name, destination, minutes }: StreamReport): string[] {
  if (minutes.length === 0) return [];
  const lines = minutes.slice(0, MAX_MINUTES_SHOWN).map(({ minute, expected, missing, refused }) => {
    const faults = [missing > 0 && `${missing} missing`, refused > 0 && `${refused} refused`].filter(Boolean);
    return `  ${minute.replace(':00.000', '')}  ${faults.join(', ')} of ${expected}`;
  });
  const more = minutes.length - lines.length;
  return [
    '',
    `${source} ${node} ${name} to ${destination}:`,
    ...lines,
    ...(more > 0 ? [`  and ${more} more minutes, which --json lists`] : []),
  ];
}

/** What the agent last reported about the streams that have missing rows. A repair would meet the same problem. */
function causesOf(state: State, streams: readonly StreamReport[]): string[] {
  const messages = streams
    .filter(({ missing }) => missing > 0)
    .flatMap(({ source, node, table: name, destination }) => {
      const stored = state
        .streams({ source, destination })
        .filter(({ key }) => key.node === node && key.table === name);
      const problems = state.note<Problem[]>(problemsNote(source)) ?? [];
      return statusesOf(stored, problems, signalsOf).flatMap(({ last_error }) => last_error ?? []);
    });
  return [...new Set(messages)];
}

export async function verify(
  options: CommonOptions & { since: string; repair?: boolean; json?: boolean },
): Promise<number> {
  const sinceUs = parseTime(options.since, '--since');
  const config = loadConfig(options.config);
  const state = visitState(config, { writes: options.repair ?? false });
  const repairs = options.repair ? { besideAgent: State.isOwned(config.state_dir) } : undefined;
  const results = [];
  for (const { source, exporters } of await openRoutes(config, config.sources, config.destinations)) {
    results.push(await new SourceAudit(source, state, Math.floor(sinceUs / 1e6), repairs).run(exporters));
  }
  const streams = results.flatMap((result) => result.streams);
  const causes = causesOf(state, streams);
  state.close();

  const errors = results.flatMap((result) => result.errors);
  const skipped = results.flatMap((result) => result.skipped);
  const warnings = results.flatMap((result) => result.warnings);
  const coverage = results.flatMap((result) => result.coverage);
  const unlogged = coverage.reduce((sum, node) => sum + node.unlogged, 0);
  const repaired = results.reduce((sum, result) => sum + result.repaired, 0);
  const totals = sumOf(streams);
  const ok = totals.missing + totals.refused + errors.length === 0;

  if (options.json)
    say(
      JSON.stringify({
        ok,
        since: new Date(sinceUs / 1000).toISOString(),
        ...totals,
        // Where no node's count could be had, nothing is known about this.
        unlogged_queries: coverage.length > 0 ? unlogged : null,
        repaired,
        streams,
        coverage,
        errors,
        warnings,
        skipped,
      }),
    );
  else {
    const rows = streams.map((stream) => [
      stream.source,
      stream.node,
      stream.table,
      stream.destination,
      ...COUNTS.map((name) => stream[name]),
    ]);
    say(
      `Rows since ${showTime(sinceUs)}`,
      '',
      ...table(
        ['source', 'node', 'table', 'destination', ...COUNTS].map((name) => name.toUpperCase()),
        rows,
      ),
    );
    say(
      ...streams.flatMap(describeMinutes),
      '',
      ...coverage.map(
        (each) => `${each.unlogged > 0 ? 'Warning: ' : ''}${each.source} ${each.node}: ${describeCoverage(each)}`,
      ),
      ...(unlogged > 0 ? [UNLOGGED_CAUSES] : []),
      ...warnings.map((line) => `Warning: ${line}`),
      ...skipped.map((line) => `Skipped ${line}`),
      ...errors.map((line) => `Could not verify ${line}`),
    );
    if (options.repair) say(`Sent ${repaired} rows again.`);
    say(
      `${totals.expected} rows expected, ${totals.delivered} delivered, ${totals.missing} missing, ${totals.refused} refused.`,
    );
    if (totals.pending > 0) say(`${totals.pending} more are not yet delivered, and too young to count as missing.`);
    if (causes.length > 0)
      say(
        'The agent has reported why rows are waiting. Mend this first, let it catch up, and verify again:',
        ...causes.map((cause) => `  ${cause}`),
      );
    else if (totals.missing > 0 && !options.repair) say('`chtail verify --repair` sends those minutes again.');
  }
  return ok ? 0 : 1;
}
