// Finds the names that users give to this checkout's chtail: commands, flags, config keys and environment variables.
import { execFile } from 'node:child_process';
import { isDeepStrictEqual, promisify } from 'node:util';
import { describeSchema } from '../../scripts/generate-config-docs.js';
import { loadConfig } from '../../src/load-config.js';
import { CLI } from '../support/agent.js';
import { namesFrom, type Names } from './releases.js';

const help = async (...command: string[]) =>
  (await promisify(execFile)(process.execPath, [CLI, ...command, '--help'])).stdout;

/** A flag that takes a value ends in `=`, so that a flag which starts to need one counts as lost. */
function flagsIn(text: string): string[] {
  return [...text.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)( <)?/gm)].flatMap(([, short, long, value]) =>
    [short, long].filter(Boolean).map((flag) => (value ? `${flag}=` : flag)),
  );
}

export async function commands(): Promise<Names> {
  const overview = await help();
  const listed = /^Commands:\n(.*?)\n\n/ms.exec(overview)![1];
  const names = [...listed.matchAll(/^ {2}([a-z][\w-]*)/gm)].map(([, name]) => name).filter((name) => name !== 'help');
  const each = await Promise.all(names.map(async (name) => [`chtail ${name}`, flagsIn(await help(name))] as const));
  return namesFrom([['chtail', flagsIn(overview)], ...each]);
}

/** Each key's path, with the values that it takes if they are a fixed list. */
export function configKeys(): Names {
  function* walk(node: any, path: string): Generator<[string, string[]]> {
    if (path) yield [path, (node.enum ?? []).map(String)];
    for (const [key, child] of Object.entries(node.properties ?? {})) yield* walk(child, path ? `${path}.${key}` : key);
    if (node.items) yield* walk(node.items, path);
    for (const choice of [...(node.anyOf ?? []), ...(node.oneOf ?? [])]) {
      const type = choice.properties?.type?.const;
      yield* walk(choice, type ? `${path}(${type})` : path);
    }
  }
  return namesFrom(walk(describeSchema(), ''));
}

const BASE_ENVIRONMENTS = [
  { CLICKHOUSE_URL: 'http://localhost:8123' },
  {
    CLICKHOUSE_URL: 'http://localhost:8123',
    OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc',
    OTEL_EXPORTER_OTLP_ENDPOINT: 'localhost:4317',
  },
];

/** A value other than the default, by the end of the variable's name. */
const SAMPLE_VALUES = {
  _PROTOCOL: 'http/json',
  _COMPRESSION: 'none',
  _EXPORTER: 'none',
  _PREFERENCE: 'delta',
  _TIMEOUT: '1234',
  _INSECURE: 'true',
  _DISABLED: 'true',
  _HEADERS: 'a=b',
  _ATTRIBUTES: 'a=b',
};

function outcomeOf(env: NodeJS.ProcessEnv): unknown {
  try {
    return loadConfig(undefined, { env, warn: () => {} });
  } catch (error) {
    return (error as Error).message;
  }
}

/** The variables that the config reads, and whose value changes it. */
export function environmentVariables(): string[] {
  const read = new Set<string>();
  const recording = { get: (env: any, name: string) => (read.add(name), env[name]) };
  for (const base of BASE_ENVIRONMENTS) outcomeOf(new Proxy(base, recording));
  const usual = BASE_ENVIRONMENTS.map(outcomeOf);
  const hasEffect = (name: string) => {
    const value = Object.entries(SAMPLE_VALUES).find(([end]) => name.endsWith(end))?.[1] ?? 'sample';
    return BASE_ENVIRONMENTS.some((base, i) => !isDeepStrictEqual(outcomeOf({ ...base, [name]: value }), usual[i]));
  };
  return [...read].filter(hasEffect).sort();
}
