import { accessSync, constants, existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { checkDestination } from '../check/destination.js';
import { ok, type Finding } from '../check/finding.js';
import { checkSource } from '../check/source.js';
import { checkTogether } from '../check/together.js';
import { loadConfig } from '../load-config.js';
import { messageOf } from '../errors.js';
import { Source } from '../source/source.js';
import { State } from '../state/state.js';
import type { CommonOptions } from './setup.js';
import { say } from './table.js';

const LABELS = { ok: 'ok  ', note: 'note', warn: 'WARN', fail: 'FAIL' };

function checkState(directory: string): Finding[] {
  let existing = directory;
  while (!existsSync(existing)) existing = dirname(existing);
  try {
    accessSync(existing, constants.W_OK);
  } catch {
    return [
      {
        level: 'fail',
        text: `${existing} is not writable`,
        fix: 'Run as the agent does, give this user write access, or set state_dir to another directory.',
      },
    ];
  }
  try {
    const state = State.visit(directory);
    state?.close();
    return [ok(`${directory} ${state ? 'holds sound state' : 'can be written'}`)];
  } catch (error) {
    return [{ level: 'fail', text: messageOf(error) }];
  }
}

export async function check(options: CommonOptions & { offline?: boolean }): Promise<number> {
  const warnings: Finding[] = [];
  const config = loadConfig(options.config, { warn: (text) => warnings.push({ level: 'warn', text }) });
  const sections: [string, Finding[] | Promise<Finding[]>][] = [
    ['config', [ok(`${options.config ?? process.env['CHTAIL_CONFIG'] ?? 'the environment'} is valid`), ...warnings]],
  ];
  if (!options.offline) {
    sections.push(['state', checkState(config.state_dir)]);
    const sources = config.sources.map((source) => new Source(source, config.destinations));
    const checked = sources.map(checkSource);
    sources.forEach(({ name }, i) => sections.push([`source ${name}`, checked[i]!]));
    for (const destination of config.destinations)
      sections.push([`destination ${destination.name}`, checkDestination(destination, config)]);
    sections.push(['together', Promise.all(checked).then(() => checkTogether(sources, config.destinations))]);
  }

  const levels: Finding['level'][] = [];
  for (const [title, findings] of sections) {
    say(title);
    for (const { level, text, fix } of await findings) {
      say(`  ${LABELS[level]}  ${text}`, ...(fix?.split('\n') ?? []).map((line) => `          ${line}`));
      levels.push(level);
    }
  }
  const [failures, warned] = (['fail', 'warn'] as const).map(
    (wanted) => levels.filter((level) => level === wanted).length,
  );
  say('', `${failures} failed, ${warned} ${warned === 1 ? 'warning' : 'warnings'}`);
  return failures ? 1 : 0;
}
