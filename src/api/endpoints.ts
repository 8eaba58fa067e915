import type { AgentOptions } from '../agent.js';
import type { Config, SourceConfig } from '../config/schema.js';
import type { Logger } from '../internal-events/logger.js';
import { isLoopback } from '../net/agent.js';
import { obstaclesOf, reasonToRestart } from './health.js';
import { splitAddress, type Request } from './listener.js';
import { overviewOf, type Observed } from './overview.js';
import { Page } from './page/page.js';
import { scrape } from './prometheus.js';
import { plain, type Reply } from './reply.js';

/** What `http` serves, and who may see what. */
export class Endpoints {
  /** Undefined without the page, so that no metrics are collected just for it. */
  readonly onMetrics: AgentOptions['onMetrics'];
  private readonly loopback: boolean;
  private readonly page: Page | undefined;

  constructor(
    readonly settings: NonNullable<Config['http']>,
    sources: readonly SourceConfig[],
  ) {
    this.loopback = isLoopback(splitAddress(settings.listen).host);
    const page = (settings.status_page ?? this.loopback) ? new Page(sources) : undefined;
    this.page = page;
    this.onMetrics = page && ((source, snapshots) => page.history.add(source, snapshots));
  }

  announce(url: string, log: Logger): void {
    log.info({ url, status_page: this.page !== undefined }, `listening on ${url}`);
    if (this.page && !this.loopback)
      log.warn('the status page has no login: whoever reaches this address sees user names and query text');
  }

  answer(request: Request, observed: Observed): Reply | Promise<Reply> {
    // Any web site can point a name of its own at 127.0.0.1, and a browser then lets it read the answers.
    const foreign = this.loopback && !isLoopback(request.host.replace(/:\d+$/, ''));
    switch (request.path) {
      case '/metrics':
        return scrape(observed);
      case '/healthz': {
        const reason = reasonToRestart(observed);
        return reason ? plain(503, reason) : plain(200, 'ok');
      }
      case '/readyz': {
        const detailed = this.page !== undefined && !foreign;
        const obstacles = obstaclesOf(observed, overviewOf(observed));
        const reasons = new Set(obstacles.map(({ summary, detail }) => (detailed ? detail : summary)));
        return reasons.size > 0 ? plain(503, 'not shipping', ...reasons) : plain(200, 'shipping');
      }
      default:
        if (!this.page) return plain(404, 'not found. The status page is off; `http.status_page: true` turns it on.');
        if (foreign) return plain(403, 'the status page answers only to localhost, 127.0.0.1 and [::1]');
        return this.page.answer(request, observed);
    }
  }
}
