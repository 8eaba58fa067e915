import { UsageError } from '../errors.js';
import { Database } from '../state/database.js';
import { State } from '../state/state.js';
import { loadForState, type CommonOptions } from './setup.js';
import { say } from './table.js';

export function reset({ source, node, ...options }: CommonOptions & { source?: string; node?: string }): number {
  const config = loadForState(options);
  const state = Database.existsIn(config.state_dir) ? State.own(config.state_dir) : State.scratch();
  try {
    const keys = state.streams().map(({ key }) => key);
    // A source that has left the config may still have positions to forget.
    const sources = new Set([...config.sources.map(({ name }) => name), ...keys.map((key) => key.source)]);
    const nodes = new Set(keys.filter((key) => key.source === (source ?? key.source)).map((key) => key.node));
    if (source !== undefined && !sources.has(source))
      throw new UsageError(`--source ${source}: no such source. There are: ${[...sources].join(', ')}.`);
    if (node !== undefined && !nodes.has(node))
      throw new UsageError(`--node ${node}: no such node. There are: ${[...nodes].join(', ') || 'none'}.`);
    const forgotten = state.forget({ source, node });
    say(
      `Forgot ${forgotten} positions.${node === undefined ? ' The next run starts from `backfill`, and may send rows again.' : ''}`,
    );
    return 0;
  } finally {
    state.close();
  }
}
