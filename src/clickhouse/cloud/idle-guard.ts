import { clock } from '../../clock.js';
import { untilAborted } from '../../net/abort.js';
import { Asleep } from '../errors.js';
import type { Transport } from '../transport.js';
import type { CloudApi, Service } from './api.js';

const AWAKE = new Set(['running', 'degraded', 'partially_running']);
const DEFAULT_IDLE_MINUTES = 15;
const MAX_QUIET_MS = 60_000;
const MAX_PAUSE_MS = 2 * 3_600_000;

/** Keeps chtail from waking a Cloud service, and from being what keeps it awake. */
export class IdleGuard {
  private latest: { at: number; service: Promise<Service> } | undefined;
  private pausedUntil = 0;
  /** Pauses in a row after which the service was still running. */
  private pauses = 0;

  constructor(private readonly api: CloudApi) {}

  /** Every statement passes here, whichever command sends it. */
  guarding(transport: Transport): Transport {
    return {
      ...transport,
      request: async (sql, signal) => {
        const { state } = await untilAborted(this.service(), signal);
        if (!AWAKE.has(state)) {
          this.pausedUntil = 0;
          this.pauses = 0;
          throw new Asleep(`the service is ${state}`);
        }
        if (clock.now() < this.pausedUntil)
          throw new Asleep('no user is querying, so polling pauses to let the service idle');
        return transport.request(sql, signal);
      },
    };
  }

  /** How long without a user's query counts as quiet. Undefined if the service never idles. */
  async quietMs(): Promise<number | undefined> {
    const service = await this.service();
    return service.idleScaling === false ? undefined : Math.min(MAX_QUIET_MS, idleTimeoutMs(service));
  }

  /** Cloud may wait longer than the configured timeout, so each pause that did not end in idling doubles the next. */
  async pause(): Promise<void> {
    const shortest = 1.25 * idleTimeoutMs(await this.service()) + this.api.fairIntervalMs;
    this.pausedUntil = clock.now() + Math.max(shortest, Math.min(shortest * 2 ** this.pauses++, MAX_PAUSE_MS));
  }

  usersAreActive(): void {
    this.pauses = 0;
  }

  private service(): Promise<Service> {
    if (!this.latest || clock.now() - this.latest.at > this.api.fairIntervalMs) {
      // Its age counts from the answer, and until then everyone waits for the same request.
      const latest = { at: Infinity, service: this.api.service().finally(() => (latest.at = clock.now())) };
      this.latest = latest;
    }
    return this.latest.service;
  }
}

const idleTimeoutMs = (service: Service) => (service.idleTimeoutMinutes ?? DEFAULT_IDLE_MINUTES) * 60_000;
