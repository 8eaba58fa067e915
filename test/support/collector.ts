import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { GoProgram } from './go-program.js';
import { freePort } from './wait.js';

export const PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;
export type Protocol = (typeof PROTOCOLS)[number];

export interface CollectorOptions {
  /** Config files that bring their own pipelines, and listen where the COLLECTOR_* variables say. */
  files?: string[];
  /** Without `files`: where an OTLP receiver sends all three signals. `${env:COLLECTOR_DIR}` is a scratch directory. */
  exporters?: Record<string, object>;
  env?: Record<string, string>;
}

function pipelinesTo(exporters: Record<string, object>): object {
  const pipeline = { receivers: ['otlp'], exporters: Object.keys(exporters) };
  const protocols = {
    http: { endpoint: '127.0.0.1:${env:COLLECTOR_HTTP_PORT}' },
    grpc: { endpoint: '127.0.0.1:${env:COLLECTOR_GRPC_PORT}' },
  };
  return {
    receivers: { otlp: { protocols } },
    exporters,
    service: { pipelines: { traces: pipeline, logs: pipeline, metrics: pipeline } },
  };
}

/** A real OpenTelemetry Collector in a child process. */
export class Collector {
  readonly directory = mkdtempSync(join(tmpdir(), 'chtail-collector-'));
  private program: GoProgram | undefined;

  private constructor(
    private readonly options: CollectorOptions,
    private readonly httpPort: number,
    private readonly grpcPort: number,
  ) {}

  static async start(options: CollectorOptions): Promise<Collector> {
    const collector = new Collector(options, await freePort(), await freePort());
    await collector.boot().catch(async (error) => {
      await collector.stop();
      throw error;
    });
    return collector;
  }

  endpoint(protocol: Protocol = 'http/protobuf'): string {
    return `http://127.0.0.1:${protocol === 'grpc' ? this.grpcPort : this.httpPort}`;
  }

  async boot(): Promise<void> {
    const { files, exporters = {}, env } = this.options;
    const write = (name: string, config: object) => {
      writeFileSync(join(this.directory, name), JSON.stringify(config));
      return join(this.directory, name);
    };
    const configs = [
      ...(files ?? [write('pipelines.yaml', pipelinesTo(exporters))]),
      // Its own metrics would be served on a fixed port.
      write('quiet.yaml', { service: { telemetry: { metrics: { level: 'none' } } } }),
    ];
    const args = configs.map((file) => `--config=file:${file}`);
    this.program = await GoProgram.start('otelcol', args, 'Everything is ready', {
      COLLECTOR_HOST: '127.0.0.1',
      COLLECTOR_HTTP_PORT: String(this.httpPort),
      COLLECTOR_GRPC_PORT: String(this.grpcPort),
      COLLECTOR_DIR: this.directory,
      COLLECTOR_QUEUE_DIR: join(this.directory, 'queue'),
      ...env,
    });
  }

  /** Ends it with no chance to flush. Its files stay for `boot`. */
  async kill(): Promise<void> {
    await this.program?.kill();
  }

  async stop(): Promise<void> {
    await this.kill();
    rmSync(this.directory, { recursive: true, force: true });
  }
}
