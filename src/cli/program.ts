import { Command, Option } from 'commander';
import { VERSION } from '../version.js';

// Each command's code is loaded only when it runs, which keeps --help quick and the agent small.

const TIME = 'such as 2h, 2026-01-31 or "2026-01-31 14:00"';

/** The commands and their flags. `finish` gets the exit code of the command that ran. */
export function createProgram(finish: (exitCode: number) => void): Command {
  const program = new Command('chtail')
    .description("Ships ClickHouse's query_log, text_log and part_log as OpenTelemetry spans, logs and metrics.")
    .version(VERSION)
    .option('-c, --config <file>', 'the YAML config; without one, $CHTAIL_CONFIG or the environment is used')
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError('(see chtail --help)')
    .exitOverride()
    .addHelpText(
      'after',
      `
Start with:
  chtail init > chtail.yaml && chtail check -c chtail.yaml && chtail run -c chtail.yaml
or with no file:
  CLICKHOUSE_URL=http://localhost:8123 OTEL_EXPORTER_OTLP_ENDPOINT=http://localhost:4318 chtail run

Exit codes: 0 done, 1 something failed or is undelivered, 2 bad usage or config.`,
    );

  function command<Options>(
    name: string,
    description: string,
    load: () => Promise<(options: Options) => number | Promise<number>>,
  ): Command {
    return program
      .command(name)
      .description(description)
      .action(async (_: unknown, self: Command) => {
        finish(await (await load())(self.optsWithGlobals() as Options));
      });
  }

  command('run', 'ship until stopped', async () => (await import('./run.js')).run).option(
    '--once',
    'ship what is visible now, late rows included, then exit',
  );

  command(
    'check',
    'validate the config, then try every source and destination',
    async () => (await import('./check.js')).check,
  ).option('--offline', 'only validate the config');

  command('tap', 'print the records that would be sent; moves no cursor', async () => (await import('./tap.js')).tap)
    .option('--since <time>', `start here, and not at the stored position (${TIME})`)
    .option('-f, --follow', 'keep printing new records')
    .addOption(new Option('--format <format>', 'text on a terminal, else OTLP JSON lines').choices(['text', 'json']));

  command(
    'status',
    'show the position, lag and last error of each stream',
    async () => (await import('./status.js')).status,
  ).option('--json', 'print one JSON object');

  command(
    'verify',
    "compare the server's rows with what was acknowledged",
    async () => (await import('./verify.js')).verify,
  )
    .option('--since <time>', `how far back, ${TIME}`, '24h')
    .option('--repair', 'send the missing rows')
    .option('--json', 'print one JSON object');

  command('replay', 'send a time range again; moves no cursor', async () => (await import('./replay.js')).replay)
    .option('--since <time>', `the start, ${TIME}`)
    .option('--until <time>', 'the end, which is not included (default: now)')
    .option('--refused', 'send the records that were set aside, in place of a range')
    .option('--source <name>', 'only from this source')
    .option('--destination <name>', 'only to this destination');

  command(
    'reset',
    'forget positions, so that the next run starts from `backfill`; stop the agent first',
    async () => (await import('./reset.js')).reset,
  )
    .option('--source <name>', 'only those of this source')
    .option('--node <id>', 'only those of this node')
    .option('--refused', 'discard the records that were set aside, and keep the positions');

  command(
    'grants',
    "print the SQL that creates a source's ClickHouse user",
    async () => (await import('./grants.js')).grants,
  )
    .option('--user <name>', "the user to create (default: the source's, unless that is an administrator)")
    .option('--server-version <X.Y>', 'write it for this version, and do not ask the server')
    .option('--source <name>', 'only for this source');

  command('init', 'print a starter config', async () => (await import('./init.js')).init).option(
    '--from-datadog <file>',
    "print the equivalent of the conf.yaml of Datadog's ClickHouse or ClickHouse Cloud check",
  );

  return program;
}
