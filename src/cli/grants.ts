import { grantsFor, type GrantsOptions } from '../check/grants.js';
import { UsageError } from '../errors.js';
import { loadForState, named, type CommonOptions } from './setup.js';
import { printable } from './table.js';

export async function grants(options: CommonOptions & GrantsOptions & { source?: string }): Promise<number> {
  const { user, serverVersion } = options;
  if (serverVersion !== undefined && !/^\d{2}\.\d{1,2}(\.\d+)*$/.test(serverVersion))
    throw new UsageError(
      `--server-version ${serverVersion}: not a version. Give what SELECT version() shows, such as 24.8.`,
    );
  if (user !== undefined && (user.trim() === '' || /\p{Cc}/u.test(user)))
    throw new UsageError('--user needs a name, such as chtail.');
  const tell = (note: string) => process.stderr.write(`${printable(note)}\n`);
  const scripts: string[] = [];
  for (const source of named(loadForState(options).sources, 'source', options.source))
    scripts.push(await grantsFor(source, options, tell));
  process.stdout.write(scripts.join('\n'));
  return 0;
}
