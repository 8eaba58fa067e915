import { planReplay, type ReplayPeriod } from '../audit/replay.js';
import { resendSetAside } from '../audit/set-aside.js';
import { loadConfig } from '../load-config.js';
import type { Config } from '../config/schema.js';
import { messageOf, StateError, UsageError } from '../errors.js';
import { sentenceOf } from '../source/diagnosis.js';
import { openRoutes, type Route } from './routes.js';
import { named, visitState, type CommonOptions } from './setup.js';
import { printable } from './table.js';
import { parseTime, showTime } from './time.js';

const BAR_WIDTH = 30;

type Options = CommonOptions & {
  since?: string;
  until?: string;
  refused?: boolean;
  source?: string;
  destination?: string;
};
type Tally = Record<'sent' | 'refused' | 'filtered', number>;

// All on stderr, because a stdout destination writes the records to stdout.
const tell = (line: string) => process.stderr.write(`${printable(line)}\n`);

/** Redraws on a terminal; elsewhere prints a line for each tenth. */
function progressBar(label: string, total: number): (rows: number) => void {
  let done = 0;
  let tenths = 0;
  return (rows) => {
    done = Math.min(total, done + rows);
    const bar = '#'.repeat(Math.floor((BAR_WIDTH * done) / total)).padEnd(BAR_WIDTH, '.');
    const line = `${label} [${bar}] ${Math.floor((100 * done) / total)}% ${done}/${total} rows`;
    if (process.stderr.isTTY) process.stderr.write(`\r${line}${done === total ? '\n' : ''}`);
    else if (Math.floor((10 * done) / total) > tenths) tell(line);
    tenths = Math.floor((10 * done) / total);
  };
}

async function replayPeriod({ source, exporters }: Route, period: ReplayPeriod, tally: Tally): Promise<void> {
  const steps = await planReplay(source, exporters, period);
  const advance = progressBar(
    source.name,
    steps.reduce((sum, { rows }) => sum + rows, 0),
  );
  for (const step of steps) {
    await step
      .run((statuses) => {
        for (const status of statuses) tally[status === 'sent' || status === 'filtered' ? status : 'refused']++;
        advance(statuses.length);
      })
      .catch((error: unknown) => {
        throw new Error(
          `${messageOf(error)} To go on from there, use --since ${new Date(step.from * 1000).toISOString()}`,
        );
      });
  }
  const faults = source.inspector.absences();
  for (const node of source.nodes)
    faults.push(
      ...(await source.inspector.inspectFully(node)).filter(({ shortensAnswers }) => shortensAnswers).map(sentenceOf),
    );
  if (faults.length > 0) throw new Error(faults.join(' '));
}

async function replayRefused({ source, exporters }: Route, config: Config, tally: Tally): Promise<void> {
  const state = visitState(config, { writes: true });
  try {
    for (const records of state.setAside({ source: source.name })) {
      const exporter = exporters.find(({ destination }) => destination.name === records.key.destination);
      if (!exporter) continue;
      const { sent, refused } = await resendSetAside(records, exporter.sender);
      if (refused > 0) tell(`${Object.values(records.key).join(' ')}: ${records.summary().reason}`);
      tally.sent += sent;
      tally.refused += refused;
    }
  } finally {
    state.close();
  }
}

function periodOf({ since, until, refused }: Options): ReplayPeriod | undefined {
  if (refused && (since ?? until) !== undefined) throw new UsageError('--refused takes no --since or --until.');
  if (refused) return undefined;
  if (since === undefined) throw new UsageError('replay needs --since, such as --since 2h, or --refused.');
  const period = { fromUs: parseTime(since, '--since'), untilUs: parseTime(until ?? 'now', '--until') };
  if (period.fromUs >= period.untilUs)
    throw new UsageError(`--since (${showTime(period.fromUs)}) must be before --until (${showTime(period.untilUs)}).`);
  return period;
}

export async function replay(options: Options): Promise<number> {
  const period = periodOf(options);
  const config = loadConfig(options.config);
  const routes = await openRoutes(
    config,
    named(config.sources, 'source', options.source),
    named(config.destinations, 'destination', options.destination),
  );
  if (period) tell(`Replaying from ${showTime(period.fromUs)} until ${showTime(period.untilUs)}`);

  const tally = { sent: 0, refused: 0, filtered: 0 };
  let failed = false;
  for (const route of routes) {
    await (period ? replayPeriod(route, period, tally) : replayRefused(route, config, tally)).catch(
      (error: unknown) => {
        if (error instanceof StateError) throw error;
        failed = true;
        tell(`${route.source.name}: ${messageOf(error)}`);
      },
    );
  }
  const refused = tally.refused > 0 ? `; ${tally.refused} were refused` : '';
  const filtered = tally.filtered > 0 ? ` ${tally.filtered} others were filtered, or are just outside the range.` : '';
  tell(`Sent ${tally.sent} ${period ? 'rows' : 'records'}${refused}.${filtered}`);
  return failed || tally.refused > 0 ? 1 : 0;
}
