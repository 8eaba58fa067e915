import { readEnvironment, withEnvironmentDefaults } from './config/environment.js';
import { likelyMistakes } from './config/likely-mistakes.js';
import { describeAtPath, formatPath, type Problem, problemsOf, usageError } from './config/problems.js';
import { type Config, configSchemaOf } from './config/schema.js';
import { isBlank, isMapping } from './config/sections.js';
import { substitute } from './config/substitute.js';
import { Variables } from './config/variables.js';
import { readYamlFile } from './config/yaml-file.js';
import { BACKENDS } from './destinations/index.js';
import { keepSecret } from './redact.js';
import { tableSections } from './tables/index.js';

export interface LoadOptions {
  env?: NodeJS.ProcessEnv;
  /** Told once about each setting that is ignored or probably wrong. Writes to stderr by default. */
  warn?: (message: string) => void;
  /** False for a command that sends nothing. */
  needsDestination?: boolean;
}

/** A config before validation, from a file or from the environment. */
interface Input {
  value: unknown;
  problems: Problem[];
  warnings: Problem[];
  noDestination: Problem;
  describe(problems: readonly Problem[]): string[];
}

/** The schema of the whole config, with a part from each table and each backend. */
export const configSchema = () =>
  configSchemaOf(tableSections(), Object.fromEntries(BACKENDS.map(({ type, config }) => [type, config])));

/** Reads `file`, else $CHTAIL_CONFIG, else the environment alone. Throws a `UsageError` that lists every problem. */
export function loadConfig(file: string | undefined, options: LoadOptions = {}): Config {
  return readConfig(file, options)();
}

/** As `loadConfig`, in two steps. Each call of the result validates the same text, and reads its secret files anew. */
export function readConfig(file: string | undefined, options: LoadOptions = {}): () => Config {
  const { env = process.env, needsDestination = true } = options;
  const warn = withoutRepeats(options.warn ?? ((message) => process.stderr.write(`warning: ${message}\n`)));
  const variables = new Variables(env, warn);
  const path = file || variables.text('CHTAIL_CONFIG');
  const input = path ? fromFile(path, env) : fromEnvironment(env, variables);
  input.describe(input.warnings).forEach(warn);
  const schema = configSchema();
  const value = withEnvironmentDefaults(input.value, variables);

  return () => {
    const result = schema.safeParse(value);
    // A value whose variable is unset is invalid only because of that.
    const unresolved = new Set(input.problems.map(keyOf));
    const problems = [
      ...input.problems,
      ...problemsOf(result.error).filter((problem) => !unresolved.has(keyOf(problem))),
    ];
    if (needsDestination && lacksDestinations(input.value)) problems.push(input.noDestination);
    if (!result.success || problems.length > 0) throw usageError(input.describe(problems));

    input.describe(likelyMistakes(result.data, input.value)).forEach(warn);
    for (const peer of [...result.data.destinations, result.data.self_telemetry ?? {}])
      if ('headers' in peer) keepSecret(...Object.values(peer.headers as Record<string, string>));
    return { ...result.data, ...(!path && { fromEnvironment: true }) };
  };
}

/** Validates a plain object and fills in the defaults. It reads no variables and needs no destination. */
export function parseConfig(value: unknown): Config {
  const result = configSchema().safeParse(value);
  if (!result.success) throw usageError(problemsOf(result.error).map(describeAtPath));
  return result.data;
}

function fromFile(file: string, env: NodeJS.ProcessEnv): Input {
  const yaml = readYamlFile(file);
  const { value, problems, warnings } = substitute(withoutExtensions(yaml.value ?? {}), env);
  const message = 'is required. Add one, such as `- {name: collector, type: otlp, endpoint: "http://localhost:4318"}`.';
  return {
    value,
    problems,
    warnings: [...yaml.warnings, ...warnings],
    noDestination: { path: ['destinations'], message },
    describe: yaml.describe,
  };
}

function fromEnvironment(env: NodeJS.ProcessEnv, variables: Variables): Input {
  const message =
    'There is nowhere to send to. Unset OTEL_SDK_DISABLED, or set one of OTEL_TRACES_EXPORTER, OTEL_LOGS_EXPORTER and OTEL_METRICS_EXPORTER to otlp.';
  return { ...readEnvironment(env, variables), problems: [], warnings: [], noDestination: { path: [], message } };
}

/** As in a Compose file, a top-level `x-` key is only a place for anchors. */
function withoutExtensions(value: unknown): unknown {
  return isMapping(value) ? Object.fromEntries(Object.entries(value).filter(([key]) => !key.startsWith('x-'))) : value;
}

function lacksDestinations(value: unknown): boolean {
  if (!isMapping(value)) return false;
  return Array.isArray(value.destinations) ? value.destinations.length === 0 : isBlank(value.destinations);
}

/** Leaves out the position in a list of values, which one variable may stand for as a whole. */
function keyOf({ path }: Problem): string {
  return formatPath(typeof path.at(-1) === 'number' ? path.slice(0, -1) : path);
}

function withoutRepeats(warn: (message: string) => void): (message: string) => void {
  const seen = new Set<string>();
  return (message) => {
    if (!seen.has(message)) warn(message);
    seen.add(message);
  };
}
