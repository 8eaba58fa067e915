import { loadConfig } from '../load-config.js';
import type { Config } from '../config/schema.js';
import { StateError, UsageError } from '../errors.js';
import { State } from '../state/state.js';

export interface CommonOptions {
  config?: string;
}

/** For commands that only look at the state. */
export const loadForState = (options: CommonOptions): Config => loadConfig(options.config, { needsDestination: false });

export function visitState({ state_dir }: Config, options: { writes: boolean }): State {
  const state = State.visit(state_dir, options);
  if (!state) throw new StateError(`there is no state in ${state_dir}: chtail has not run with this state_dir yet.`);
  return state;
}

/** All of `items`, or the one that a flag names. */
export function named<Item extends { name: string }>(items: Item[], flag: string, name: string | undefined): Item[] {
  const chosen = items.filter((item) => name === undefined || item.name === name);
  if (chosen.length === 0)
    throw new UsageError(`--${flag} ${name}: the config has only ${items.map((item) => item.name).join(', ')}.`);
  return chosen;
}
