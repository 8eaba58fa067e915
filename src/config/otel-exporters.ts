import { isDeepStrictEqual } from 'node:util';
import { PROTOCOLS, SIGNALS } from './destination.js';
import { LONGEST_TIMER, parseDuration } from './duration.js';
import type { Variables } from './variables.js';

type Signal = (typeof SIGNALS)[number];

/** A part of the config as a file would give it, and the variable behind each of its keys. */
export interface FromVariables {
  value: Record<string, unknown>;
  origins: Record<string, string>;
}

/** The destinations that the standard OTEL_* variables describe. */
export function otelDestinations(variables: Variables): FromVariables[] {
  if (variables.flag('OTEL_SDK_DISABLED')) return [];
  const signalsFor = (exporter: 'otlp' | 'console') =>
    SIGNALS.filter((signal) => {
      const chosen = variables.choices(`OTEL_${signal.toUpperCase()}_EXPORTER`, ['otlp', 'console', 'none']) ?? [
        'otlp',
      ];
      return chosen.includes(exporter) && !chosen.includes('none');
    });
  const destinations = otlpDestinations(variables, signalsFor('otlp'));
  const printed = signalsFor('console');
  if (printed.length > 0)
    destinations.push({ value: { name: 'console', type: 'stdout', signals: printed }, origins: {} });
  return destinations;
}

function otlpDestinations(variables: Variables, signals: Signal[]): FromVariables[] {
  const preference = variables.choice('OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE', [
    'cumulative',
    'delta',
    'lowmemory',
  ]);
  const temporality = preference === 'lowmemory' ? 'delta' : preference;
  const named = (name: string, sent: Signal[], { value, origins }: FromVariables) => ({
    value: { ...value, name, type: 'otlp', signals: sent, temporality },
    origins,
  });

  const exporters = signals.map((signal) => ({ signal, ...exporterFor(variables, signal) }));
  const [first] = exporters;
  if (!first) return [];
  const shared = exporters.every(({ value }) => !value.exact_endpoint && isDeepStrictEqual(value, first.value));
  if (shared) return [named('otlp', signals, first)];
  return exporters.map((exporter) => named(`otlp-${exporter.signal}`, [exporter.signal], exporter));
}

function exporterFor(variables: Variables, signal: Signal): FromVariables {
  const specific = (option: string) => `OTEL_EXPORTER_OTLP_${signal.toUpperCase()}_${option}`;
  const general = (option: string) => `OTEL_EXPORTER_OTLP_${option}`;
  const read = <Value>(option: string, parse: (name: string) => Value | undefined) =>
    parse(specific(option)) ?? parse(general(option));
  const text = (option: string) => read(option, (name) => variables.text(name));
  const origin = (option: string) => (variables.text(specific(option)) ? specific(option) : general(option));

  const protocol = read('PROTOCOL', (name) => variables.choice(name, PROTOCOLS)) ?? 'http/protobuf';
  const isGrpc = protocol === 'grpc';
  let endpoint = text('ENDPOINT') ?? `http://localhost:${isGrpc ? 4317 : 4318}`;
  if (isGrpc && !endpoint.includes('://')) {
    endpoint = `${read('INSECURE', (name) => variables.flag(name)) ? 'http' : 'https'}://${endpoint}`;
  }
  const timeout = read('TIMEOUT', (name) => variables.milliseconds(name)) ?? 10_000;

  return {
    value: {
      protocol,
      endpoint,
      exact_endpoint: !isGrpc && variables.text(specific('ENDPOINT')) !== undefined,
      headers: read('HEADERS', (name) => variables.pairs(name)),
      compression: read('COMPRESSION', (name) => variables.choice(name, ['gzip', 'none'])) ?? 'gzip',
      timeout: `${timeout > parseDuration(LONGEST_TIMER) ? 0 : timeout}ms`,
      tls: { ca_file: text('CERTIFICATE'), cert_file: text('CLIENT_CERTIFICATE'), key_file: text('CLIENT_KEY') },
    },
    origins: {
      protocol: origin('PROTOCOL'),
      endpoint: origin('ENDPOINT'),
      exact_endpoint: general('<SIGNAL>_ENDPOINT'),
      headers: origin('HEADERS'),
      ca_file: origin('CERTIFICATE'),
      cert_file: origin('CLIENT_CERTIFICATE'),
      key_file: origin('CLIENT_KEY'),
    },
  };
}
