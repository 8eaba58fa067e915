import type { Observed, Overview } from './overview.js';

const MIN_STALL_MS = 600_000;
/** Well above the number of requests to one node that can time out in a row within one poll. */
const TIMEOUTS_PER_NODE = 20;

/** Something that keeps the agent from shipping. */
export interface Obstacle {
  /** Holds no name and no message, so anyone may see it. */
  summary: string;
  detail: string;
}

/** How long a poll may get nothing done before no outage can explain it. */
function stallLimitMs({ config, agent }: Observed): number {
  const timeouts = [...config.sources, ...config.destinations].flatMap((peer) =>
    'timeout' in peer ? [peer.timeout || Infinity] : [],
  );
  const nodes = Math.max(1, ...agent.trackers.map((tracker) => tracker.presence().size));
  return Math.max(MIN_STALL_MS, TIMEOUTS_PER_NODE * nodes * Math.max(...timeouts));
}

/** Why a restart would help, if it would. */
export function reasonToRestart(observed: Observed): string | undefined {
  const stalledMs = observed.agent.stalledMs();
  if (stalledMs <= stallLimitMs(observed)) return undefined;
  return `a poll has been stuck for ${Math.round(stalledMs / 1000)} s, far beyond every timeout`;
}

/** A replica that is down is none, because the others go on. Nor is a sleeping Cloud service. */
export function obstaclesOf({ agent, monitor }: Observed, { sources, destinations, streams }: Overview): Obstacle[] {
  const obstacles: Obstacle[] = [];
  for (const { name, state, reason } of sources) {
    if (state === 'down') obstacles.push({ summary: 'a source is down', detail: `source ${name}: ${reason}` });
  }
  for (const { error } of destinations) {
    if (error) obstacles.push({ summary: 'a destination is failing', detail: error });
  }
  if (obstacles.length > 0) return obstacles;

  for (const { source, node, state, last_error } of streams) {
    const answers = sources.some(({ name, nodes }) => name === source && nodes.some(({ id, up }) => id === node && up));
    if (last_error && state === 'active' && answers)
      obstacles.push({ summary: 'a table is held', detail: `source ${source}, node ${node}: ${last_error}` });
  }
  // The first poll lasts as long as its backlog, and rows that get through are proof enough.
  if (!agent.hasPolled() && !monitor.hasSent) obstacles.push({ summary: 'starting', detail: 'starting' });
  return obstacles;
}
