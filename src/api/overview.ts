import type { Agent } from '../agent.js';
import type { Config } from '../config/schema.js';
import type { Monitor, Problem } from '../internal-events/monitor.js';
import type { StreamStatus } from '../internal-events/status.js';
import type { NodeTracker } from '../source/node-tracker.js';

/** The running agent, as far as it is looked at from outside. */
export interface Observed {
  config: Config;
  monitor: Monitor;
  agent: Pick<Agent, 'trackers' | 'status' | 'coverage' | 'stalledMs' | 'hasPolled'>;
}

export interface SourceView {
  name: string;
  state: 'starting' | 'up' | 'paused' | 'down';
  /** Why it is paused or down. */
  reason: string | undefined;
  /** Empty while it is paused, because nothing is known about them then. */
  nodes: { id: string; up: boolean }[];
}

export interface DestinationView {
  name: string;
  error: string | undefined;
}

export interface StreamView extends StreamStatus {
  /** Only an active stream is expected to keep up. A gone one belongs to a node that has left. */
  state: 'active' | 'paused' | 'gone';
}

export interface Overview {
  sources: SourceView[];
  destinations: DestinationView[];
  streams: StreamView[];
}

function sourceView(tracker: NodeTracker, problems: Problem[]): SourceView {
  const { name, nodes: answering } = tracker.source;
  const own = problems.filter(({ subject }) => subject.source === name && !subject.destination && !subject.table);
  const failure = own.find(({ subject }) => !subject.node);
  if (!failure && tracker.asleep) return { name, state: 'paused', reason: tracker.asleep, nodes: [] };

  const presence = tracker.presence();
  // Replicas that the cluster lists and that never answered are known only as a problem.
  for (const { subject } of own) if (subject.node && !presence.has(subject.node)) presence.set(subject.node, false);
  return {
    name,
    state: failure ? 'down' : answering.length > 0 ? 'up' : 'starting',
    reason: failure?.message,
    nodes: [...presence].map(([id, up]) => ({ id, up })),
  };
}

function streamState(stream: StreamStatus, sources: SourceView[]): StreamView['state'] {
  const source = sources.find(({ name }) => name === stream.source);
  if (source?.state === 'paused') return 'paused';
  return source?.nodes.some(({ id }) => id === stream.node) ? 'active' : 'gone';
}

/** One reading behind /readyz, /metrics and the status page, so that they agree. */
export function overviewOf({ config, monitor, agent }: Observed): Overview {
  const problems = monitor.problems();
  const sources = agent.trackers.map((tracker) => sourceView(tracker, problems));
  return {
    sources,
    destinations: config.destinations.map(({ name }) => ({
      name,
      // A problem that also names a node is a failure to read that node.
      error: problems.find(({ subject }) => subject.destination === name && !subject.node)?.message,
    })),
    streams: agent.status().map((stream) => ({ ...stream, state: streamState(stream, sources) })),
  };
}
