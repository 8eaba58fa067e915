import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../errors.js';
import type { Logger } from '../internal-events/logger.js';
import type { Endpoints } from './endpoints.js';
import { listen, splitAddress, type Listener } from './listener.js';
import type { Observed } from './overview.js';

/** A listener has endpoints of its own, so that a public address never answers by the rules of a private one. */
interface Bound {
  listener: Listener;
  endpoints: Endpoints;
}

/** Keeps the agent's port open across reloads, and moves it when `http.listen` changes. */
export class HttpServer {
  private bound: Bound | undefined;
  private observed!: Observed;

  constructor(private readonly log: Logger) {}

  /** Names the agent that the answers are about. It comes before `serve`. */
  observe(observed: Observed): void {
    this.observed = observed;
  }

  /** Without endpoints it stops listening. If it throws, the old address is still served. */
  async serve(endpoints: Endpoints | undefined): Promise<void> {
    const old = this.bound;
    if (!endpoints) return this.close();
    const isSame = isDeepStrictEqual(old?.endpoints.settings, endpoints.settings);
    if (old?.endpoints.settings.listen === endpoints.settings.listen) old.endpoints = endpoints;
    else if (old && portOf(old.endpoints) === portOf(endpoints)) await this.changeHost(old, endpoints);
    else {
      this.bound = await this.bind(endpoints);
      old?.listener.close();
    }
    if (!isSame) endpoints.announce(this.bound!.listener.url, this.log);
  }

  close(): void {
    this.bound?.listener.close();
    this.bound = undefined;
  }

  /** The old listener closes first, because it may hold the port that the new one needs. */
  private async changeHost(old: Bound, endpoints: Endpoints): Promise<void> {
    this.close();
    try {
      this.bound = await this.bind(endpoints);
    } catch (error) {
      this.bound = await this.bind(old.endpoints).catch((lost: unknown) => void this.log.error(messageOf(lost)));
      throw error;
    }
  }

  private async bind(endpoints: Endpoints): Promise<Bound> {
    const served = { endpoints };
    const listener = await listen(
      endpoints.settings.listen,
      (request) => served.endpoints.answer(request, this.observed),
      this.log,
    );
    return Object.assign(served, { listener });
  }
}

const portOf = ({ settings }: Endpoints) => splitAddress(settings.listen).port;
