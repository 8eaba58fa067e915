import { z } from 'zod';
import { destinationSchema } from './destination.js';
import { checkEndpoint, endpointAddress, headers, resolveEndpoint } from './endpoint.js';
import { choice, flag } from './fields.js';
import { listenAddress } from './listen.js';
import { pathField } from './paths.js';
import { isMapping, keys, rules, section } from './sections.js';
import { sourceSchema } from './source.js';

export type { DestinationConfig } from './destination.js';
export type { SourceConfig } from './source.js';

function namedList<Item extends z.ZodType>(item: Item, noun: string) {
  const error = ({ input }: { input?: unknown }) =>
    input === undefined
      ? `is required. Add a ${noun}; \`chtail init\` prints an example.`
      : `must be a list. Start each ${noun} with "- ", as in "- name: main".`;
  return z.array(item, { error }).superRefine(
    (items: unknown[], context) => {
      const seen = new Set<string>();
      items.forEach((entry, index) => {
        if (!isMapping(entry) || typeof entry.name !== 'string') return;
        const message = `is already the name of another ${noun}. Rename one: positions are kept by name.`;
        if (seen.has(entry.name)) context.addIssue({ code: 'custom', path: [index, 'name'], message });
        seen.add(entry.name);
      });
    },
    { when: ({ value }) => Array.isArray(value) },
  );
}

const http = keys({
  listen: listenAddress
    .prefault('127.0.0.1:9464')
    .describe(
      'A bare port listens on 127.0.0.1. `:9464` listens on every IPv4 and IPv6 address, and `0.0.0.0:9464` on IPv4 only.',
    ),
  status_page: flag.optional().describe('Serve the status page. On by default only on a loopback address.'),
});

const selfTelemetry = keys({
  endpoint: endpointAddress.describe('An OTLP/HTTP base URL.'),
  headers: headers.prefault({}).describe('Sent with every request.'),
  traces: flag.prefault(true).describe('Send poll cycles as traces.'),
  logs: flag.prefault(true).describe("Send the agent's log."),
})
  .check(rules(checkEndpoint))
  .transform((given) => ({ ...given, ...resolveEndpoint(given) }));

/** `tables` and `backends` hold the schema of each, by its name. */
export const configSchemaOf = (tables: z.ZodRawShape, backends: Record<string, z.ZodType>) =>
  section(
    keys({
      state_dir: pathField((path) => path)
        .prefault('./state')
        .describe('Where positions are kept. Defaults to `$STATE_DIRECTORY` when that is set.'),
      log_level: choice(['debug', 'info', 'warn', 'error'], { warning: 'warn', information: 'info' })
        .prefault('info')
        .describe("The least severe level in the agent's own log."),
      sources: namedList(sourceSchema(tables), 'source')
        .min(1, 'is empty. Add a source; `chtail init` prints an example.')
        .describe('The servers to read, each with a name of its own.'),
      destinations: namedList(destinationSchema(backends), 'destination')
        .prefault([])
        .describe('Where records go, each with a name of its own. `chtail tap` needs none.'),
      http: section(http)
        .optional()
        .describe('Serves `/healthz`, `/readyz`, `/metrics` and the status page. Off when absent; `{}` turns it on.'),
      self_telemetry: section(selfTelemetry).optional().describe("The agent's own traces and logs. Off when absent."),
    }),
  );

/** Durations are milliseconds, paths are absolute, and secrets are already read from their files. */
export type Config = z.output<ReturnType<typeof configSchemaOf>> & {
  /** There is no file, so advice names environment variables. */
  fromEnvironment?: boolean;
};
export type TlsConfig = Config['sources'][number]['tls'];
