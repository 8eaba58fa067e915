import { cpSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { readRepo, run, scratch } from './shell.js';

/** A stage of the Dockerfile, built in a directory in place of a container. */
export class Stage {
  readonly root = scratch();
  readonly env: Record<string, string> = {};
  /** The instructions that only describe the image, such as USER. */
  readonly settings: Record<string, string> = {};
  workdir = this.root;

  constructor() {
    mkdirSync(join(this.root, 'usr/local/bin'), { recursive: true });
  }

  relocate(text: string): string {
    return text.replace(/(?<=^|[\s=])\/(opt|var|usr|etc)\//g, `${this.root}$&`);
  }
}

export function instructions(): [keyword: string, rest: string][] {
  const text = readRepo('Dockerfile')
    .replace(/^#.*\n/gm, '')
    .replace(/\\\n\s*/g, '');
  return [...text.matchAll(/^(\w+) (.*)/gm)].map(([, keyword, rest]) => [keyword!, rest!]);
}

export const pairsOf = (env: string): Record<string, string> =>
  Object.fromEntries(env.split(' ').map((pair) => pair.split('=')));

/** Follows the Dockerfile's instructions over `sources`, and returns its last stage. */
export async function buildImage(sources: string, env: NodeJS.ProcessEnv): Promise<Stage> {
  const admitted = [...readRepo('.dockerignore').matchAll(/^!(.*)/gm)].map((match) => match[1]);
  const named = new Map<string | undefined, Stage>();
  let stage!: Stage;

  const copy = (words: string[]) => {
    const from = words[0]!.startsWith('--from=') ? named.get(words.shift()!.slice('--from='.length))! : undefined;
    const target = words.pop()!;
    for (const source of words) {
      if (!from && !admitted.includes(source)) throw new Error(`.dockerignore keeps ${source} out of the build`);
      const to = join(stage.workdir, target, target.endsWith('/') ? source : '');
      cpSync(join(from?.root ?? sources, source), to, { recursive: true, verbatimSymlinks: true });
    }
  };

  for (const [keyword, rest] of instructions()) {
    if (keyword === 'FROM') named.set(rest.split(' AS ')[1], (stage = new Stage()));
    else if (keyword === 'WORKDIR') mkdirSync((stage.workdir = stage.relocate(rest)), { recursive: true });
    else if (keyword === 'COPY') copy(rest.split(' '));
    else if (keyword === 'RUN') await run(['sh', '-c', stage.relocate(rest)], { cwd: stage.workdir, env });
    else if (keyword === 'ENV') Object.assign(stage.env, pairsOf(stage.relocate(rest)));
    else stage.settings[keyword] = rest;
  }
  return stage;
}

/** The image's own variables. */
export const imageEnv = (): Record<string, string> =>
  pairsOf(instructions().findLast(([keyword]) => keyword === 'ENV')![1]);
