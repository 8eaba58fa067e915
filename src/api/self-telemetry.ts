import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { logs, SeverityNumber, type LogRecord } from '@opentelemetry/api-logs';
import { OTLPLogExporter } from '@opentelemetry/exporter-logs-otlp-http';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { core, logs as sdkLogs, NodeSDK, resources } from '@opentelemetry/sdk-node';
import type { DestinationStream } from 'pino';
import type { Config } from '../config/schema.js';
import { messageOf } from '../errors.js';
import type { Logger } from '../internal-events/logger.js';
import { createAgent } from '../net/agent.js';
import { showUrl } from '../net/explain.js';
import { VERSION } from '../version.js';

const FLUSH_MS = 2000;
const REPEAT_AFTER_MS = 300_000;

const SEVERITIES: Record<string, SeverityNumber> = {
  debug: SeverityNumber.DEBUG,
  info: SeverityNumber.INFO,
  warn: SeverityNumber.WARN,
  error: SeverityNumber.ERROR,
};

export interface SelfTelemetry {
  /** Takes the agent's log as JSON lines, if that is to be sent. */
  logCopy: DestinationStream | undefined;
  reportFailuresTo(log: Logger): void;
  /** Flushes, but does not wait long for a dead endpoint. */
  stop(): Promise<void>;
}

function recordOf(line: string): LogRecord {
  const { level, time, msg, ...fields } = JSON.parse(line) as { level: string; time: string; msg?: string };
  return {
    timestamp: new Date(time),
    severityNumber: SEVERITIES[level],
    severityText: level.toUpperCase(),
    body: msg,
    attributes: Object.fromEntries(
      Object.entries<string | number>(fields).map(([key, value]) => [`chtail.${key}`, value]),
    ),
  };
}

/** Call it after the config is loaded: it removes the OTEL_* variables. */
export function startSelfTelemetry(settings: NonNullable<Config['self_telemetry']>): SelfTelemetry {
  // They describe where rows go. The SDK has no switch against them, and would send their headers and client
  // certificate to this endpoint.
  for (const name of Object.keys(process.env)) if (name.startsWith('OTEL_')) delete process.env[name];

  const optionsFor = (signal: string) => ({
    url: `${settings.endpoint}/v1/${signal}`,
    headers: settings.headers,
    httpAgentOptions: () => createAgent(settings.endpoint, {}, { keepAlive: true }),
  });
  const sdk = new NodeSDK({
    autoDetectResources: false,
    resource: resources.resourceFromAttributes({
      'service.name': 'chtail',
      'service.version': VERSION,
      'host.name': hostname(),
    }),
    // For a list that is left out, the SDK starts an exporter to localhost.
    metricReaders: [],
    ...(settings.traces ? { traceExporter: new OTLPTraceExporter(optionsFor('traces')) } : { spanProcessors: [] }),
    logRecordProcessors: settings.logs
      ? [new sdkLogs.BatchLogRecordProcessor({ exporter: new OTLPLogExporter(optionsFor('logs')) })]
      : [],
  });
  sdk.start();

  const logger = logs.getLogger('chtail');
  let report = (_error: unknown): void => {};
  return {
    logCopy: settings.logs ? { write: (line) => logger.emit(recordOf(line)) } : undefined,
    reportFailuresTo(log) {
      let reportedAt = 0;
      report = (error) => {
        // Also what keeps the warning, which is itself exported, from causing the next.
        if (Date.now() - reportedAt < REPEAT_AFTER_MS) return;
        reportedAt = Date.now();
        log.warn(
          `self_telemetry: cannot send to ${showUrl(settings.endpoint)}: ${messageOf(error)}. Shipping goes on.`,
        );
      };
      core.setGlobalErrorHandler(report);
    },
    stop: () => Promise.race([sdk.shutdown().catch(report), sleep(FLUSH_MS, undefined, { ref: false })]),
  };
}
