import { readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const RELEASES_DIRECTORY = fileURLToPath(new URL('.', import.meta.url));

/** The versions that have a folder here. */
export const RELEASES = readdirSync(RELEASES_DIRECTORY).filter((name) => /^\d+\.\d+\.\d+$/.test(name));

export const readRelease = (version: string, file: string) =>
  readFileSync(`${RELEASES_DIRECTORY}${version}/${file}`, 'utf8');

/** Names by the place in which they appear, such as the flags of each command. */
export type Names = Record<string, string[]>;

export function namesFrom(pairs: Iterable<readonly [place: string, names: string[]]>): Names {
  const places = new Map<string, string[]>();
  for (const [place, names] of pairs) places.set(place, [...new Set([...(places.get(place) ?? []), ...names])].sort());
  return Object.fromEntries([...places].sort(([a], [b]) => (a < b ? -1 : 1)));
}

/** What a release had and `today` lacks, as lines for a failing test to print. */
export function lostNames(released: Names, today: Names): string[] {
  return Object.entries(released).flatMap(([place, names]) =>
    today[place] ? names.filter((name) => !today[place].includes(name)).map((name) => `${place}: ${name}`) : [place],
  );
}
