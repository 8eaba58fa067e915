import { delimiter } from 'node:path';
import { UsageError } from '../errors.js';
import { otelDestinations } from './otel-exporters.js';
import { describeAtPath, type Problem } from './problems.js';
import { isBlank, isMapping, withoutBlanks } from './sections.js';
import type { Variables } from './variables.js';

const SOURCE_VARIABLES = {
  url: 'CLICKHOUSE_URL',
  username: 'CLICKHOUSE_USER',
  password: 'CLICKHOUSE_PASSWORD',
  password_file: 'CLICKHOUSE_PASSWORD_FILE',
  cluster: 'CLICKHOUSE_CLUSTER',
};
const OTHER_VARIABLES = {
  state_dir: 'STATE_DIRECTORY',
  listen: 'CHTAIL_HTTP_LISTEN',
  service_name: 'OTEL_SERVICE_NAME',
  attributes: 'OTEL_RESOURCE_ATTRIBUTES',
};

/** The config that the environment alone describes, with problems worded in terms of its variables. */
export function readEnvironment(
  env: NodeJS.ProcessEnv,
  variables: Variables,
): { value: unknown; describe(problems: readonly Problem[]): string[] } {
  if (!variables.text(SOURCE_VARIABLES.url)) {
    throw new UsageError(
      'There is no configuration. Pass -c FILE (`chtail init` prints one to start from), or set CLICKHOUSE_URL, as in http://localhost:8123.',
    );
  }
  const source = Object.fromEntries(Object.entries(SOURCE_VARIABLES).map(([key, name]) => [key, env[name]]));
  const destinations = otelDestinations(variables);
  const listen = variables.text(OTHER_VARIABLES.listen);

  const describe = (problem: Problem) => {
    const [group, index] = problem.path;
    const origins =
      group === 'destinations' ? destinations[Number(index)]?.origins : { ...SOURCE_VARIABLES, ...OTHER_VARIABLES };
    const variableOf = new Map<PropertyKey, string>(Object.entries(origins ?? {}));
    const variable = problem.path.map((key) => variableOf.get(key)).find(Boolean);
    const message = problem.message.replace(/`(\w+)`/g, (quoted, key: string) => variableOf.get(key) ?? quoted);
    return variable ? `${variable}: ${message}` : describeAtPath(problem);
  };

  return {
    value: {
      sources: [{ name: 'default', ...source }],
      destinations: destinations.map(({ value }) => value),
      http: listen && { listen },
    },
    describe: (problems) => problems.map(describe),
  };
}

/** Fills in, beneath what the config sets, the variables that apply with or without a file. */
export function withEnvironmentDefaults(config: unknown, variables: Variables): unknown {
  if (!isMapping(config)) return config;
  const { 'service.name': serviceAttribute, ...attributes } = variables.pairs(OTHER_VARIABLES.attributes) ?? {};
  const serviceName = variables.text(OTHER_VARIABLES.service_name) ?? serviceAttribute;
  // systemd joins the paths when a unit has several state directories.
  const stateDirectory = variables.text(OTHER_VARIABLES.state_dir)?.split(delimiter)[0];

  const listen = variables.text(OTHER_VARIABLES.listen);

  const fill = (source: unknown) => {
    if (!isMapping(source)) return source;
    const own = isBlank(source.attributes) ? {} : withoutBlanks(source.attributes);
    if (!isMapping(own)) return source;
    const namesService = !isBlank(source.service_name) || 'service.name' in own;
    return { ...source, attributes: { ...attributes, ...own }, ...(!namesService && { service_name: serviceName }) };
  };

  return {
    ...config,
    state_dir: isBlank(config.state_dir) ? stateDirectory : config.state_dir,
    ...(listen !== undefined && config.http === undefined && { http: { listen } }),
    sources: Array.isArray(config.sources) ? config.sources.map(fill) : config.sources,
  };
}
