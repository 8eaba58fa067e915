import type http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { basicAuth } from '../../config/endpoint.js';
import type { SourceConfig } from '../../config/schema.js';
import { createAgent } from '../../net/agent.js';
import { explainNetworkError, showUrl } from '../../net/explain.js';
import { collect, open } from '../../net/request.js';
import { SourceError } from '../errors.js';

export type CloudConfig = NonNullable<SourceConfig['cloud']>;

export interface Service {
  state: string;
  idleScaling?: boolean;
  idleTimeoutMinutes?: number;
}

/** A key may make 10 requests in 10 s. One is left over, for a command run beside the agent. */
const REQUESTS = 9;
const WINDOW_MS = 10_500;
const MAX_SCRAPE_BYTES = 32 * 2 ** 20;

export const keyAuth = ({ key_id, key_secret }: CloudConfig): string => basicAuth(key_id, key_secret);

/** Shared by all sources with the same key. */
const budgets = new Map<string, { users: number; slots: number[] }>();

/** ClickHouse Cloud's management API. Nothing asked of it wakes a service. */
export class CloudApi {
  private readonly agent: http.Agent;
  private readonly budget: { users: number; slots: number[] };
  private readonly closing = new AbortController();

  constructor(
    private readonly cloud: CloudConfig,
    private readonly config: SourceConfig,
  ) {
    this.agent = createAgent(cloud.api_url, config.tls, { keepAlive: false });
    const key = `${cloud.api_url} ${cloud.key_id}`;
    this.budget = budgets.get(key) ?? { users: 0, slots: [] };
    this.budget.users++;
    budgets.set(key, this.budget);
  }

  /** How often a source can ask for each of its two things without queueing. */
  get fairIntervalMs(): number {
    return (2 * this.budget.users * WINDOW_MS) / REQUESTS;
  }

  async service(): Promise<Service> {
    const text = await this.get('');
    try {
      const { result } = JSON.parse(text) as { result: Service };
      if (typeof result.state === 'string') return result;
    } catch {
      // Reported below.
    }
    throw new SourceError(`${showUrl(this.cloud.api_url)} gave no service state. Check cloud.api_url.`);
  }

  prometheus(filtered: boolean): Promise<string> {
    return this.get(`/prometheus?filtered_metrics=${filtered}`);
  }

  close(): void {
    this.budget.users--;
    this.closing.abort();
    this.agent.destroy();
  }

  private async takeTurn(): Promise<void> {
    const { slots } = this.budget;
    const at = Math.max(Date.now(), slots.length < REQUESTS ? 0 : slots.shift()! + WINDOW_MS);
    slots.push(at);
    await sleep(at - Date.now(), undefined, { signal: this.closing.signal });
  }

  private async get(path: string): Promise<string> {
    const { api_url, organization_id = '', service_id } = this.cloud;
    const url = `${api_url}/v1/organizations/${encodeURIComponent(organization_id)}/services/${encodeURIComponent(service_id)}${path}`;
    const fetchOnce = async () => {
      await this.takeTurn();
      const signal = AbortSignal.timeout(Math.ceil(this.config.timeout));
      return collect(
        await open({ url, agent: this.agent, headers: { authorization: keyAuth(this.cloud) }, signal }),
        MAX_SCRAPE_BYTES,
      );
    };
    const { status, body } = await fetchOnce().catch((error: unknown) => {
      throw new SourceError(explainNetworkError(url, error));
    });
    if (status === 200 && body.length <= MAX_SCRAPE_BYTES) return body.toString();
    // Something else is using the key: leave it a whole window.
    if (status === 429) this.budget.slots = Array<number>(REQUESTS).fill(Math.max(Date.now(), ...this.budget.slots));
    const fix =
      status === 401 || status === 403
        ? ' Check cloud.key_id and cloud.key_secret, and that the key may read this service.'
        : status === 400 || status === 404
          ? ' Check cloud.organization_id and cloud.service_id.'
          : '';
    throw new SourceError(`${showUrl(url)} answered ${status}.${fix}`);
  }
}
