import { RE2JS } from 're2js';
import type { CloudApi } from '../clickhouse/cloud/api.js';
import { SourceError } from '../clickhouse/errors.js';
import { clock } from '../clock.js';
import { groupBy } from '../lists.js';
import type { Subject } from '../internal-events/monitor.js';
import type { Runtime } from '../pipeline/runtime.js';
import type { Source } from '../source/source.js';
import type { Task } from '../pipeline/poll-loop.js';
import type { Metric } from '../signals/records.js';
import type { Publish } from './metrics-pipeline.js';
import { parsePrometheusText, type PrometheusSample } from './prometheus-text.js';

/** The endpoint does not say when a counter was last 0. */
const UNKNOWN_START = 0;

function toMetrics(samples: PrometheusSample[], timeUs: number): Metric[] {
  return [...groupBy(samples, ({ name }) => name)].map(([name, series]) => {
    const { counter, help } = series[0]!;
    const points = series.map(({ labels, value }) => ({
      attributes: labels,
      startUs: counter ? UNKNOWN_START : timeUs,
      timeUs,
      value,
    }));
    return { name, unit: '', description: help, kind: counter ? 'sum' : 'gauge', points };
  });
}

/** Turns a Cloud service's Prometheus endpoint into metrics. It goes on while the service sleeps, and does not wake it. */
export class CloudScraper implements Task {
  readonly name = 'scrape cloud';
  readonly subject: Subject;
  readonly progressAt = 0;
  private readonly include: RE2JS | undefined;
  /** Whether each name is sent: it is in Cloud's reduced set, or `metrics.include` matches it. */
  private readonly wanted = new Map<string, boolean>();

  constructor(
    private readonly source: Source,
    private readonly api: CloudApi,
    private readonly publish: Publish,
    private readonly runtime: Runtime,
  ) {
    this.subject = { source: source.name, table: 'cloud' };
    const { include } = source.config.metrics;
    this.include = include === undefined ? undefined : RE2JS.compile(include);
  }

  get intervalMs(): number {
    return Math.max(this.source.config.metrics.interval, this.api.fairIntervalMs);
  }

  async poll(): Promise<boolean> {
    const { monitor, stopping } = this.runtime;
    const samples = await this.scrape().catch((error: unknown) => {
      if (error instanceof SourceError && !stopping.aborted)
        monitor.fail(this.subject, `cannot scrape Cloud's metrics: ${error.message}`);
      throw error;
    });
    monitor.recover(this.subject);
    const timeUs = clock.wall() * 1000;
    // One resource for the service: replicas come and go, and each series already names its own in `hostname`.
    const resource = { ...this.source.resourceOf(), 'service.instance.id': this.source.config.cloud!.service_id };
    return this.publish([{ node: '', resource, timeUs, metrics: toMetrics(samples, timeUs) }]);
  }

  /** The endpoint gives a reduced set or everything. Which names are in that set is asked only when there are new ones. */
  private async scrape(): Promise<PrometheusSample[]> {
    const { include, wanted } = this;
    const samples = parsePrometheusText(await this.api.prometheus(include === undefined));
    if (!include) return samples;
    const unknown = new Set(samples.map(({ name }) => name).filter((name) => !wanted.has(name)));
    if (unknown.size > 0) {
      for (const { name } of parsePrometheusText(await this.api.prometheus(true))) wanted.set(name, true);
      for (const name of unknown) if (!wanted.has(name)) wanted.set(name, include.matcher(name).find());
    }
    return samples.filter(({ name }) => wanted.get(name));
  }
}
