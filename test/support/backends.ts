import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { GoProgram } from './go-program.js';
import { freePort } from './wait.js';

// Real Jaeger, Prometheus and VictoriaLogs on loopback, each with its own query API.

const freeAddress = async () => `127.0.0.1:${await freePort()}`;

async function launch(
  name: string,
  readyLine: string,
  config: object,
  argsOf: (file: string, data: string) => string[],
) {
  const directory = mkdtempSync(join(tmpdir(), `chtail-${name}-`));
  const file = join(directory, 'config.yaml');
  writeFileSync(file, JSON.stringify(config));
  const program = await GoProgram.start(name, argsOf(file, join(directory, 'data')), readyLine);
  return async () => {
    await program.kill();
    rmSync(directory, { recursive: true, force: true });
  };
}

async function get(url: string, params: Record<string, string> = {}): Promise<string> {
  const response = await fetch(`${url}?${new URLSearchParams(params)}`);
  const text = await response.text();
  if (!response.ok) throw new Error(`${response.status}: ${text}`);
  return text;
}

export async function startJaeger() {
  const [http, grpc, query, queryGrpc] = await Promise.all(Array.from({ length: 4 }, freeAddress));
  const config = {
    receivers: { otlp: { protocols: { http: { endpoint: http }, grpc: { endpoint: grpc } } } },
    extensions: {
      jaeger_storage: { backends: { store: { memory: { max_traces: 100_000 } } } },
      jaeger_query: { storage: { traces: 'store' }, http: { endpoint: query }, grpc: { endpoint: queryGrpc } },
    },
    exporters: { jaeger_storage_exporter: { trace_storage: 'store' } },
    service: {
      extensions: ['jaeger_storage', 'jaeger_query'],
      pipelines: { traces: { receivers: ['otlp'], exporters: ['jaeger_storage_exporter'] } },
      telemetry: { metrics: { level: 'none' } },
    },
  };
  return {
    stop: await launch('jaeger', 'Everything is ready', config, (file) => [`--config=file:${file}`]),
    endpoint: `http://${http}`,
    grpcEndpoint: `http://${grpc}`,
    queryUrl: `http://${query}`,
    api: async (path: string, params?: Record<string, string>): Promise<any[]> =>
      JSON.parse(await get(`http://${query}/api/${path}`, params)).data,
  };
}

export async function startPrometheus(ruleFiles: string[] = []) {
  const address = await freeAddress();
  const config = { global: { evaluation_interval: '1s' }, rule_files: ruleFiles };
  const api = async (path: string, params?: Record<string, string>) =>
    JSON.parse(await get(`http://${address}/api/v1/${path}`, params)).data;
  return {
    stop: await launch('prometheus', 'Server is ready', config, (file, data) => [
      `--config.file=${file}`,
      `--storage.tsdb.path=${data}`,
      `--web.listen-address=${address}`,
      '--web.enable-otlp-receiver',
    ]),
    origin: `http://${address}`,
    endpoint: `http://${address}/api/v1/otlp`,
    api,
    /** Each series' labels, with its value as `value`. */
    query: async (query: string): Promise<any[]> =>
      (await api('query', { query })).result.map(({ metric, value }) => ({ ...metric, value: Number(value[1]) })),
  };
}

export async function startVictoriaLogs() {
  const address = await freeAddress();
  return {
    stop: await launch('victorialogs', 'started server', {}, (_, data) => [
      `-httpListenAddr=${address}`,
      `-storageDataPath=${data}`,
    ]),
    origin: `http://${address}`,
    endpoint: `http://${address}/insert/opentelemetry`,
    async query(query: string): Promise<any[]> {
      const lines = (await get(`http://${address}/select/logsql/query`, { query })).split('\n');
      return lines.filter(Boolean).map((line) => JSON.parse(line));
    },
  };
}
