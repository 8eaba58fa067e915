import { readdirSync } from 'node:fs';
import { readRepo } from './shell.js';

/** The packages installed anywhere under `directory` that only development needs. */
export function devPackagesIn(directory: string): string[] {
  const { packages } = JSON.parse(readRepo('package-lock.json'));
  const nameOf = (path: string) => path.split('node_modules/').at(-1)!;
  const locked = Object.entries<{ dev?: boolean }>(packages);
  // One name can be both, as protobufjs is.
  const needed = new Set(locked.filter(([, { dev }]) => !dev).map(([path]) => nameOf(path)));
  const devOnly = new Set(locked.map(([path]) => nameOf(path)).filter((name) => !needed.has(name)));
  return readdirSync(directory, { recursive: true, encoding: 'utf8' }).filter(
    (path) => path.includes('node_modules/') && devOnly.has(nameOf(path)),
  );
}
