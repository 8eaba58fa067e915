import { chmodSync, readFileSync } from 'node:fs';
import type { SpawnOptions } from 'node:child_process';
import { join } from 'node:path';
import type { Finished } from '../../support/agent.js';
import { scratch, start } from './shell.js';

export interface Trace extends Finished {
  calls: string[];
  addressFamilies: string[];
  /** Files opened for writing, and directories made. */
  written: string[];
}

/** Starts a command under strace. The function that it returns sends SIGTERM, and tells what the command did. */
export function startTraced(command: string[], options: SpawnOptions): () => Promise<Trace> {
  const directory = scratch();
  // The command may run as another user.
  chmodSync(directory, 0o777);
  const file = join(directory, 'trace');
  const running = start(['strace', '--follow-forks', '--output', file, ...command], options);
  return async () => {
    process.kill(parseInt(readFileSync(file, 'utf8')), 'SIGTERM');
    const finished = await running.finished;
    const text = readFileSync(file, 'utf8');
    const all = (pattern: RegExp) => [...new Set([...text.matchAll(pattern)].map((match) => match[1]!))].sort();
    return {
      ...finished,
      calls: all(/^\d+ +(\w+)\(/gm),
      addressFamilies: all(/ socket\((\w+)/g),
      written: [...all(/ open(?:at)?\([^"]*"([^"]+)", O_(?:WRONLY|RDWR)/g), ...all(/ mkdir(?:at)?\([^"]*"([^"]+)"/g)],
    };
  };
}
