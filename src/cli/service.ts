import { isDeepStrictEqual } from 'node:util';
import { Agent } from '../agent.js';
import type { Endpoints } from '../api/endpoints.js';
import type { HttpServer } from '../api/http-server.js';
import type { Config } from '../config/schema.js';
import type { Destination } from '../destinations/destination.js';
import { createDestination } from '../destinations/index.js';
import { messageOf } from '../errors.js';
import { createLogger } from '../internal-events/logger.js';
import { Monitor } from '../internal-events/monitor.js';
import { readConfig } from '../load-config.js';
import { redact } from '../redact.js';
import { State } from '../state/state.js';
import { VERSION } from '../version.js';
import { checkCertificates, Credentials } from './credentials.js';
import type { ProcessSignals } from './process-signals.js';

// What is under api/ is loaded only when configured, which keeps an agent without it small.

const CREDENTIALS_CHECK_MS = 1000;
const NEEDS_RESTART = ['state_dir', 'self_telemetry'] as const;

/** A config, and a way to validate the same text again, which reads its secret files anew. */
interface Loaded {
  config: Config;
  reread(): Config;
}

type Load = (warn: (message: string) => void) => Loaded;

/** What is made from one config, and is replaced by a reload. */
interface Instance extends Loaded {
  agent: Agent;
  destinations: Destination[];
  endpoints: Endpoints | undefined;
  credentials: Credentials;
}

/** Ships until it is stopped or, for a single run, done. Resolves to the exit code. */
export async function serve(file: string | undefined, once: boolean, signals: ProcessSignals): Promise<number> {
  // Self-telemetry removes the OTEL_* variables, which a reload still needs.
  const env = { ...process.env };
  const load: Load = (warn) => {
    const reread = readConfig(file, { env, warn });
    return { config: reread(), reread };
  };
  const warnings: string[] = [];
  const loaded = load((message) => warnings.push(message));
  const { self_telemetry, log_level, state_dir } = loaded.config;
  const telemetry = self_telemetry && (await import('../api/self-telemetry.js')).startSelfTelemetry(self_telemetry);
  const log = await createLogger(log_level, telemetry?.logCopy);
  telemetry?.reportFailuresTo(log);
  for (const warning of warnings) log.warn(warning);
  let state: State | undefined;
  try {
    state = State.own(state_dir);
    return await new Service(state, new Monitor(log), signals, load, once).run(loaded);
  } finally {
    state?.close();
    await telemetry?.stop();
  }
}

/** Runs one agent after another on the same state, counters and listener. Two never run at once. */
class Service {
  private http: HttpServer | undefined;
  private lastCredentialsFailure: string | undefined;

  constructor(
    private readonly state: State,
    private readonly monitor: Monitor,
    private readonly signals: ProcessSignals,
    private readonly load: Load,
    private readonly once: boolean,
  ) {}

  async run(loaded: Loaded): Promise<number> {
    const { monitor, signals } = this;
    const { log } = monitor;
    try {
      let instance = await this.prepare(loaded);
      if (signals.stopping.aborted) return this.once ? 1 : 0;
      signals.stopping.addEventListener('abort', () => instance.agent.stop());
      log.info({ state_dir: loaded.config.state_dir }, `chtail ${VERSION} started`);
      for (;;) {
        const { delivered, next } = await this.runUntilReplaced(instance);
        if (!next || signals.stopping.aborted) return this.report(delivered);
        instance = next;
        log.level = next.config.log_level;
        monitor.startOver(next.config);
        log.info('reloaded');
      }
    } finally {
      this.http?.close();
    }
  }

  private async runUntilReplaced(instance: Instance): Promise<{ delivered: boolean; next: Instance | undefined }> {
    const { agent, config, destinations } = instance;
    const { monitor, signals } = this;
    let next: Instance | undefined;
    const running = agent.run().finally(() => {
      if (!next) signals.end();
    });
    this.http?.observe({ config, monitor, agent });
    const replacing = async () => {
      next = await this.nextInstance(instance);
      agent.stop();
    };
    const [delivered] = await Promise.all([running, replacing()]);
    await closeAll(destinations);
    return { delivered, next };
  }

  /** Waits for a reason to reload that leads to a usable config. Undefined once the process is to end. */
  private async nextInstance(current: Instance): Promise<Instance | undefined> {
    const { signals } = this;
    for (;;) {
      await signals.wait(CREDENTIALS_CHECK_MS);
      if (signals.stopping.aborted) return undefined;
      const isAsked = signals.takeReload();
      if (this.once) {
        if (isAsked) this.monitor.log.warn('SIGHUP is ignored, because `run --once` does not reload');
        continue;
      }
      const next = await (isAsked ? this.withNewConfig(current) : this.withNewCredentials(current));
      if (next) return next;
    }
  }

  private async withNewConfig(current: Instance): Promise<Instance | undefined> {
    const { log } = this.monitor;
    log.info('reloading the config on SIGHUP');
    try {
      const { config, reread } = this.load((message) => log.warn(message));
      const kept = NEEDS_RESTART.filter((key) => !isDeepStrictEqual(config[key], current.config[key]));
      const inForce = { ...config, ...Object.fromEntries(kept.map((key) => [key, current.config[key]])) };
      checkCertificates([...config.sources, ...config.destinations]);
      const next = await this.prepare({ config: inForce, reread }, current);
      for (const key of kept) log.warn(`${key} has changed, and keeps its old value until chtail is restarted`);
      return next;
    } catch (error) {
      log.error(`cannot reload, so the old config stays in force: ${redact(messageOf(error))}`);
      return undefined;
    }
  }

  /** The config file is not read here, because an edit that nobody has asked to apply may be unfinished. */
  private async withNewCredentials(current: Instance): Promise<Instance | undefined> {
    const { log } = this.monitor;
    try {
      const renewal = current.credentials.renew(this.monitor.problems(), current.reread);
      const next = renewal && (await this.prepare({ config: renewal.config, reread: current.reread }, current));
      if (renewal)
        log.info(`reloading, because a secret or certificate file of ${renewal.of.join(' and ')} has changed`);
      this.lastCredentialsFailure = undefined;
      return next;
    } catch (error) {
      const message = redact(messageOf(error));
      if (message !== this.lastCredentialsFailure)
        log.warn(`cannot read the secret and certificate files again, so the old ones stay in use: ${message}`);
      this.lastCredentialsFailure = message;
      return undefined;
    }
  }

  /** Does all that can fail because of a config, while the `current` agent goes on. If it throws, nothing has changed. */
  private async prepare({ config, reread }: Loaded, current?: Instance): Promise<Instance> {
    const { state, monitor, once } = this;
    const credentials = new Credentials(config);
    const endpoints = await this.endpointsFor(config, current);
    const destinations: Destination[] = [];
    let agent: Agent | undefined;
    try {
      for (const destination of config.destinations) destinations.push(await createDestination(destination));
      agent = new Agent({ config, destinations, state, monitor, once, onMetrics: endpoints?.onMetrics });
      if (endpoints) this.http ??= new (await import('../api/http-server.js')).HttpServer(monitor.log);
      this.http?.observe({ config: current?.config ?? config, monitor, agent: current?.agent ?? agent });
      await this.http?.serve(endpoints);
      return { config, reread, agent, destinations, endpoints, credentials };
    } catch (error) {
      agent?.stop();
      await closeAll(destinations);
      throw error;
    }
  }

  /** The status page keeps its charts unless a source has changed, whose new filters might hide what they show. */
  private async endpointsFor({ http, sources }: Config, current?: Instance): Promise<Endpoints | undefined> {
    if (!http || this.once) return undefined;
    if (current && isDeepStrictEqual([http, sources], [current.config.http, current.config.sources]))
      return current.endpoints;
    return new (await import('../api/endpoints.js')).Endpoints(http, sources);
  }

  private report(delivered: boolean): number {
    const { monitor } = this;
    const rows = {
      sent: monitor.total('rows_sent'),
      filtered: monitor.total('rows_filtered'),
      refused: monitor.total('rows_refused'),
    };
    if (delivered) monitor.log.info(rows, 'stopped');
    else monitor.log.error(rows, 'not everything was delivered; the positions are kept, and `chtail status` says why');
    return delivered ? 0 : 1;
  }
}

const closeAll = (destinations: Destination[]) => Promise.all(destinations.map((destination) => destination.close()));
