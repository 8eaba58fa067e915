import type { z } from 'zod';
import { UsageError } from '../errors.js';

export type Path = readonly PropertyKey[];

/** A message gives the cause and the fix. It never repeats the value, because any value may be a misplaced secret. */
export interface Problem {
  path: Path;
  message: string;
  /** Set when the path alone does not lead to the place. */
  line?: number;
}

/** Thrown by code that reads one value and does not know where it came from. */
export class InvalidValue extends Error {}

const MOST_SHOWN = 100;

export function formatPath(path: Path): string {
  // What follows an odd character may be a secret that lacks the space after its colon, as in `password:abc`.
  const printable = (key: PropertyKey) => String(key).replace(/[^\p{L}\p{N}_./-].*/su, '…');
  return path
    .map((key, index) => (typeof key === 'number' ? `[${key}]` : `${index > 0 ? '.' : ''}${printable(key)}`))
    .join('');
}

export function problemsOf(error: z.ZodError | undefined): Problem[] {
  return (error?.issues ?? []).flatMap((issue) => {
    if (issue.code !== 'unrecognized_keys') return [{ path: issue.path, message: issue.message }];
    // zod reports all the unknown keys of an object as one issue, which `keys` words with a line for each.
    const messages = issue.message.split('\n');
    return issue.keys.map((key, index) => ({ path: [...issue.path, key], message: messages[index] ?? issue.message }));
  });
}

export function describeAtPath({ path, message }: Problem): string {
  return path.length > 0 ? `${formatPath(path)}: ${message}` : message;
}

export function usageError(descriptions: readonly string[]): UsageError {
  const lines = [...new Set(descriptions)];
  if (lines.length === 1) return new UsageError(lines[0]);
  const shown = lines.slice(0, MOST_SHOWN);
  if (lines.length > MOST_SHOWN) shown.push(`and ${lines.length - MOST_SHOWN} more`);
  return new UsageError([`The configuration has ${lines.length} problems:`, ...shown].join('\n  '));
}
