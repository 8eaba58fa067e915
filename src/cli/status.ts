import type { Problem } from '../internal-events/monitor.js';
import { problemsNote, statusOf, USAGE, type StreamStatus } from '../internal-events/status.js';
import { State } from '../state/state.js';
import { loadForState, type CommonOptions } from './setup.js';
import { say, table } from './table.js';

function showLag(seconds: number): string {
  if (seconds < 120) return `${Math.round(seconds)}s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)}m` : `${(seconds / 3600).toFixed(1)}h`;
}

export function status(options: CommonOptions & { json?: boolean }): number {
  const config = loadForState(options);
  const state = State.visit(config.state_dir);
  const running = State.isOwned(config.state_dir);
  const problems = config.sources.flatMap(({ name }) => state?.note<Problem[]>(problemsNote(name)) ?? []);
  const streams = (state?.streams() ?? [])
    .filter(({ key }) => key.destination !== USAGE)
    .map((stream) => statusOf(stream, problems));
  state?.close();

  if (options.json) {
    const listed = problems.map(({ subject, message, since }) => ({
      ...subject,
      message,
      since: new Date(since).toISOString(),
    }));
    say(JSON.stringify({ running, state_dir: config.state_dir, streams, problems: listed }));
    return 0;
  }
  say(`chtail is ${running ? 'running' : 'not running'} on ${config.state_dir}`, '');
  if (streams.length === 0) say('No stream has a position yet.');
  else {
    const isConfigured = ({ source, destination }: StreamStatus) =>
      config.sources.some(({ name }) => name === source) &&
      (config.destinations.length === 0 || config.destinations.some(({ name }) => name === destination));
    const rows = streams.map((stream) => [
      stream.source,
      stream.node,
      stream.table,
      stream.destination,
      stream.cursor ?? 'no rows yet',
      showLag(stream.lag_seconds),
      stream.set_aside,
      !isConfigured(stream) ? 'not in the config' : stream.last_error ? 'failing' : 'ok',
    ]);
    say(...table(['SOURCE', 'NODE', 'TABLE', 'DESTINATION', 'POSITION', 'LAG', 'SET ASIDE', 'STATE'], rows));
  }
  for (const { subject, message, since } of problems) {
    say('', `${Object.values(subject).join(' ')}, since ${new Date(since).toISOString()}:`, `  ${message}`);
  }
  for (const stream of streams.filter(({ set_aside }) => set_aside > 0)) {
    say(
      '',
      `${stream.source} ${stream.node} ${stream.table} ${stream.destination}: ${stream.set_aside} refused and set aside; \`chtail replay --refused\` sends them again.`,
      `  ${stream.set_aside_reason}`,
    );
  }
  return 0;
}
