/** Bad usage or config: exit code 2. The message names the cause and the fix. */
export class UsageError extends Error {}

/** The command cannot go on, for a reason that may pass: exit code 1. The message names the cause and the fix. */
export class FatalError extends Error {}

/** The state cannot be read or written. Going on could lose or repeat rows. */
export class StateError extends FatalError {}

export function messageOf(error: unknown): string {
  // A failed connection to a name with several addresses is an AggregateError with an empty message.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error ? String(error.code) : undefined;
}
