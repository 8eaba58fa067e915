import { clock } from '../../clock.js';
import type { SourceConfig } from '../../config/schema.js';
import type { Snapshot } from '../../metrics/metrics-exporter.js';
import { WINDOW_US } from './points.js';
import { Rankings, type Costliest } from './rankings.js';
import { Timeline, type Charts } from './timeline.js';

interface NodeHistory {
  seenAt: number;
  timeline: Timeline;
  rankings: Rankings;
}

const keyOf = (source: string, node: string) => JSON.stringify([source, node]);

/** What the page remembers of each node that was seen in the last hour. It is not stored. */
export class History {
  private readonly nodes = new Map<string, NodeHistory>();

  constructor(private readonly sources: readonly SourceConfig[]) {}

  add(source: string, snapshots: Snapshot[]): void {
    const config = this.sources.find(({ name }) => name === source)!;
    for (const snapshot of snapshots) {
      const key = keyOf(source, snapshot.node);
      const { timeline, rankings } = this.nodes.get(key) ?? {
        timeline: new Timeline(config.metrics.interval),
        rankings: new Rankings(config),
      };
      timeline.add(snapshot);
      rankings.add(snapshot);
      this.nodes.set(key, { seenAt: clock.now(), timeline, rankings });
    }
    for (const [key, { seenAt }] of this.nodes) if (clock.now() - seenAt > WINDOW_US / 1000) this.nodes.delete(key);
  }

  list(): { source: string; node: string }[] {
    return [...this.nodes.keys()].sort().map((key) => {
      const [source, node] = JSON.parse(key) as [string, string];
      return { source, node };
    });
  }

  of(source: string, node: string): { charts: Charts; costliest: Costliest | undefined } | undefined {
    const history = this.nodes.get(keyOf(source, node));
    return history && { charts: history.timeline.charts(), costliest: history.rankings.costliest() };
  }
}
