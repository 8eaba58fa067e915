import { UsageError } from '../errors.js';
import { markReset } from '../source/stream-start.js';
import { Database } from '../state/database.js';
import { describeKept } from '../state/set-aside.js';
import { State } from '../state/state.js';
import { loadForState, type CommonOptions } from './setup.js';
import { say } from './table.js';

type Options = CommonOptions & { source?: string; node?: string; refused?: boolean };

export function reset({ source, node, refused, ...options }: Options): number {
  const config = loadForState(options);
  const state = Database.existsIn(config.state_dir) ? State.own(config.state_dir) : State.scratch();
  try {
    const keys = [...state.streams(), ...state.setAside()].map(({ key }) => key);
    // A source that has left the config may still have positions to forget.
    const sources = new Set([...config.sources.map(({ name }) => name), ...keys.map((key) => key.source)]);
    const nodes = new Set(keys.filter((key) => key.source === (source ?? key.source)).map((key) => key.node));
    if (source !== undefined && !sources.has(source))
      throw new UsageError(`--source ${source}: no such source. There are: ${[...sources].join(', ')}.`);
    if (node !== undefined && !nodes.has(node))
      throw new UsageError(`--node ${node}: no such node. There are: ${[...nodes].join(', ') || 'none'}.`);
    const setAside = state.setAside({ source, node });
    if (refused) {
      say(
        `Discarded ${setAside.reduce((sum, records) => sum + state.discard(records), 0)} set-aside records. No position has changed.`,
      );
      return 0;
    }
    const forgotten = state.transaction(() => {
      const count = state.forget({ source, node });
      const sourcesOfNode = keys.filter((key) => key.node === node && key.source === (source ?? key.source));
      for (const key of sourcesOfNode) markReset(state, key.source, key.node);
      return count;
    });
    const next = node === undefined ? 'The next run starts' : 'If the node answers again, it is read';
    say(`Forgot ${forgotten} positions. ${next} from \`backfill\`, and rows may be sent again.`);
    if (setAside.length > 0) say(describeKept(setAside));
    return 0;
  } finally {
    state.close();
  }
}
