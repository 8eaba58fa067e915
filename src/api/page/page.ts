import type { SourceConfig } from '../../config/schema.js';
import type { Subject } from '../../internal-events/monitor.js';
import { VERSION } from '../../version.js';
import { obstaclesOf } from '../health.js';
import type { Request } from '../listener.js';
import { overviewOf, type Observed } from '../overview.js';
import { json, plain, type Reply } from '../reply.js';
import { asset } from './assets.js';
import { History } from './history.js';
import { Shapes } from './shapes.js';

const keyOf = ({ source, node, table, destination }: Subject) => JSON.stringify([source, node, table, destination]);

/** The status page: its files, and the data that they ask for. */
export class Page {
  readonly history: History;
  private readonly shapes = new Shapes();

  constructor(sources: readonly SourceConfig[]) {
    this.history = new History(sources);
  }

  async answer({ path, query }: Request, observed: Observed): Promise<Reply> {
    if (path === '/api/status') return json(this.status(observed));
    if (path !== '/api/usage' && path !== '/api/shapes') return asset(path);

    const node = query.get('node') ?? '';
    const source = observed.agent.trackers.find(({ source }) => source.name === query.get('source'))?.source;
    const usage = source && this.history.of(source.name, node);
    if (!usage) return plain(404, 'no such source and node');
    return json(path === '/api/usage' ? usage : await this.shapes.of(source, node));
  }

  private status(observed: Observed): object {
    const { monitor, config } = observed;
    const overview = overviewOf(observed);
    const counts = monitor.counters().filter(({ name }) => name === 'rows_sent');
    const sent = new Map(counts.map(({ subject, value }) => [keyOf(subject), value]));
    return {
      ...overview,
      streams: overview.streams.map((stream) => ({ ...stream, sent: sent.get(keyOf(stream)) ?? 0 })),
      version: VERSION,
      uptime: process.uptime(),
      obstacles: [...new Set(obstaclesOf(observed, overview).map(({ summary }) => summary))],
      problems: monitor.problems(),
      totals: {
        sent: monitor.total('rows_sent'),
        late: monitor.total('rows_late'),
        refused: monitor.total('rows_refused'),
        gaps: monitor.total('gaps'),
        server_drops: monitor.total('server_drops'),
      },
      coverage: observed.agent.coverage(),
      own_cores: observed.agent.trackers.flatMap((tracker) => tracker.ownCores()),
      collects: config.sources.some(({ metrics }) => metrics.enabled),
      charted: this.history.list(),
    };
  }
}
