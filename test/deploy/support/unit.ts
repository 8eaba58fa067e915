import { readRepo, run } from './shell.js';
import type { Trace } from './strace.js';

export const UNIT = 'deploy/systemd/chtail.service';

export const valuesOf = (key: string): string[] =>
  [...readRepo(UNIT).matchAll(new RegExp(`^${key}=(.*)`, 'gm'))].map((match) => match[1]!);

async function expand(names: string[]): Promise<string[]> {
  const expanded = names.map(async (name) => {
    if (!name.startsWith('@')) return [name];
    const listing = await run(['systemd-analyze', 'syscall-filter', name]);
    return expand([...listing.matchAll(/^ +([@\w-]+)$/gm)].map((match) => match[1]!));
  });
  return (await Promise.all(expanded)).flat();
}

/** The system calls and address families in a trace that the unit would refuse. */
export async function refusedByUnit({ calls, addressFamilies }: Trace): Promise<string[]> {
  const allowed = new Set(valuesOf('RestrictAddressFamilies').flatMap((value) => value.split(' ')));
  for (const filter of valuesOf('SystemCallFilter')) {
    for (const call of await expand(filter.replace('~', '').split(' '))) {
      if (filter.startsWith('~')) allowed.delete(call);
      else allowed.add(call);
    }
  }
  return [...calls, ...addressFamilies].filter((name) => !allowed.has(name));
}
