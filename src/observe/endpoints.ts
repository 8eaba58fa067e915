import type { Config } from '../config/schema.js';
import { obstaclesOf, reasonToRestart } from './health.js';
import { listen, type Listener, type Request } from './listener.js';
import { overviewOf, type Observed } from './overview.js';
import { scrape } from './prometheus.js';
import { plain, type Reply } from './reply.js';

export class Endpoints {
  readonly onMetrics = undefined;
  private listener: Listener | undefined;

  constructor(private readonly settings: NonNullable<Config['http']>) {}

  async open(observed: Observed): Promise<void> {
    const { log } = observed.monitor;
    this.listener = await listen(this.settings.listen, (request) => this.answer(request, observed), log);
    log.info({ url: this.listener.url }, `listening on ${this.listener.url}`);
  }

  close(): void {
    this.listener?.close();
  }

  private answer({ path }: Request, observed: Observed): Reply | Promise<Reply> {
    if (path === '/metrics') return scrape(observed);
    if (path === '/healthz') {
      const reason = reasonToRestart(observed);
      return reason ? plain(503, reason) : plain(200, 'ok');
    }
    if (path === '/readyz') {
      const reasons = obstaclesOf(observed, overviewOf(observed)).map(({ summary }) => summary);
      return reasons.length > 0 ? plain(503, 'not shipping', ...new Set(reasons)) : plain(200, 'shipping');
    }
    return plain(404, 'not found');
  }
}
