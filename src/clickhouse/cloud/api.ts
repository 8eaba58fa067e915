import type http from 'node:http';
import { basicAuth } from '../../config/endpoint.js';
import type { SourceConfig } from '../../config/schema.js';
import { createAgent } from '../../net/agent.js';
import { explainNetworkError, showUrl } from '../../net/explain.js';
import { exchange } from '../../net/request.js';
import { SourceError } from '../errors.js';
import { RateLimit } from './rate-limit.js';

export type CloudConfig = NonNullable<SourceConfig['cloud']>;

/** With the idle settings that are in force now. */
export interface Service {
  state: string;
  idleScaling?: boolean | undefined;
  idleTimeoutMinutes?: number | undefined;
}

/** While a scaling schedule is active, its settings replace the service's own. */
interface ServiceAnswer extends Service {
  currentScaling?: { effectiveIdleScaling?: boolean; effectiveIdleTimeoutMinutes?: number };
}

const MAX_SCRAPE_BYTES = 32 * 2 ** 20;

export const keyAuth = ({ key_id, key_secret }: CloudConfig): string => basicAuth(key_id, key_secret);

/** ClickHouse Cloud's management API. Nothing asked of it wakes a service. */
export class CloudApi {
  private readonly agent: http.Agent;
  private readonly limit: RateLimit;
  private readonly closing = new AbortController();

  constructor(
    private readonly cloud: CloudConfig,
    private readonly config: SourceConfig,
  ) {
    this.agent = createAgent(cloud.api_url, config.tls, { keepAlive: false });
    this.limit = RateLimit.join(`${cloud.api_url} ${cloud.key_id}`);
  }

  /** How often a source can ask for each of its two things without queueing. */
  get fairIntervalMs(): number {
    return 2 * this.limit.intervalMs;
  }

  async service(): Promise<Service> {
    const text = await this.get('');
    try {
      const { state, currentScaling, ...own } = (JSON.parse(text) as { result: ServiceAnswer }).result;
      const idleScaling = currentScaling?.effectiveIdleScaling ?? own.idleScaling;
      const idleTimeoutMinutes = currentScaling?.effectiveIdleTimeoutMinutes ?? own.idleTimeoutMinutes;
      if (typeof state === 'string') return { state, idleScaling, idleTimeoutMinutes };
    } catch {
      // Reported below.
    }
    throw new SourceError(`${showUrl(this.cloud.api_url)} gave no service state. Check cloud.api_url.`);
  }

  prometheus(filtered: boolean): Promise<string> {
    return this.get(`/prometheus?filtered_metrics=${filtered}`);
  }

  close(): void {
    this.limit.leave();
    this.closing.abort();
    this.agent.destroy();
  }

  private async get(path: string): Promise<string> {
    const { api_url, organization_id = '', service_id } = this.cloud;
    const url = `${api_url}/v1/organizations/${encodeURIComponent(organization_id)}/services/${encodeURIComponent(service_id)}${path}`;
    const fetchOnce = async () => {
      await this.limit.waitForTurn(this.closing.signal);
      const headers = { authorization: keyAuth(this.cloud) };
      return exchange({ url, agent: this.agent, headers }, this.config.timeout, MAX_SCRAPE_BYTES);
    };
    const { status, body } = await fetchOnce().catch((error: unknown) => {
      throw new SourceError(explainNetworkError(url, error));
    });
    if (status === 200 && body.length <= MAX_SCRAPE_BYTES) return body.toString();
    if (status === 429) this.limit.pause();
    const fix =
      status === 401 || status === 403
        ? ' Check cloud.key_id and cloud.key_secret, and that the key has the role Service API reader. A key made only for queries cannot read the state of a service.'
        : status === 400 || status === 404
          ? ' Check cloud.organization_id and cloud.service_id.'
          : '';
    throw new SourceError(`${showUrl(url)} answered ${status}.${fix}`);
  }
}
