import type { Config } from '../config/schema.js';
import type { Problem } from '../internal-events/monitor.js';
import { problemsNote, setAsideStatusOf, statusesOf, USAGE, type StreamStatus } from '../internal-events/status.js';
import { storedCoverage } from '../source/coverage-watch.js';
import { describeCoverage } from '../source/coverage.js';
import { State } from '../state/state.js';
import type { StreamKey } from '../state/stream-key.js';
import { signalsOf, tablesFor } from '../tables/index.js';
import { SIGNALS } from '../signals/records.js';
import { loadForState, type CommonOptions } from './setup.js';
import { say, table } from './table.js';

function showLag(seconds: number): string {
  if (seconds < 120) return `${Math.round(seconds)}s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)}m` : `${(seconds / 3600).toFixed(1)}h`;
}

/** A config without destinations is enough for this command, and then all of them count. */
function isConfigured({ sources, destinations }: Config, key: StreamKey): boolean {
  const source = sources.find(({ name }) => name === key.source);
  const signals =
    destinations.length === 0 ? SIGNALS : destinations.find(({ name }) => name === key.destination)?.signals;
  return source !== undefined && tablesFor(source, signals ?? []).some(({ name }) => name === key.table);
}

function rowOf(stream: StreamStatus): (string | number)[] {
  const behind = stream.held_signal && `${stream.held_signal} ${stream.last_error ? 'held' : 'catching up'}`;
  return [
    stream.source,
    stream.node,
    stream.table,
    stream.destination,
    stream.cursor ?? (stream.waiting || stream.last_error ? 'nothing delivered yet' : 'no rows yet'),
    showLag(stream.lag_seconds),
    stream.set_aside,
    behind ?? (stream.last_error ? 'failing' : 'ok'),
  ];
}

export function status(options: CommonOptions & { json?: boolean }): number {
  const config = loadForState(options);
  const state = State.visit(config.state_dir) ?? State.scratch();
  const running = State.isOwned(config.state_dir);
  const problems = config.sources.flatMap(({ name }) => state.note<Problem[]>(problemsNote(name)) ?? []);
  const stored = statusesOf(
    state.streams().filter(({ key }) => key.destination !== USAGE),
    problems,
    signalsOf,
  );
  const streams = stored.filter((stream) => isConfigured(config, stream));
  const setAside = state.setAside().map(setAsideStatusOf);
  const coverage = config.sources.flatMap(({ name }) => storedCoverage(state, name));
  state.close();

  if (options.json) {
    const listed = problems.map(({ subject, message, since }) => ({
      ...subject,
      message,
      since: new Date(since).toISOString(),
    }));
    say(
      JSON.stringify({
        running,
        state_dir: config.state_dir,
        streams,
        problems: listed,
        coverage,
        set_aside: setAside,
      }),
    );
    return 0;
  }
  say(`chtail is ${running ? 'running' : 'not running'} on ${config.state_dir}`, '');
  if (streams.length === 0) say('No stream has a position yet.');
  else
    say(
      ...table(['SOURCE', 'NODE', 'TABLE', 'DESTINATION', 'POSITION', 'LAG', 'SET ASIDE', 'STATE'], streams.map(rowOf)),
    );
  const others = stored.length - streams.length;
  if (others > 0)
    say(
      '',
      `${others} more positions belong to streams that are not in the config. \`chtail reset\` forgets positions.`,
    );
  if (coverage.length > 0) say('', ...coverage.map((each) => `${each.source} ${each.node}: ${describeCoverage(each)}`));
  for (const { subject, message, since } of problems)
    say('', `${Object.values(subject).join(' ')}, since ${new Date(since).toISOString()}:`, `  ${message}`);
  for (const { source, node, table: name, destination, set_aside, set_aside_reason } of setAside) {
    say(
      '',
      `${source} ${node} ${name} ${destination}: ${set_aside} refused and set aside; \`chtail replay --refused\` sends them again.`,
      `  ${set_aside_reason}`,
    );
  }
  return 0;
}
