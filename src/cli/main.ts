#!/usr/bin/env node
import { CommanderError } from 'commander';
import { messageOf, FatalError, UsageError } from '../errors.js';
import { createProgram } from './program.js';

let exitCode = 0;
const program = createProgram((code) => (exitCode = code));

// A closed pipe is reported by the write that meets it.
process.stdout.on('error', () => {});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    const expected = error instanceof UsageError || error instanceof FatalError;
    process.stderr.write(`chtail: ${expected || !(error instanceof Error) ? messageOf(error) : error.stack}\n`);
    exitCode = error instanceof UsageError ? 2 : 1;
  }
}
// A request that was given up on must not keep the process alive, but the output has to be out first.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write('', resolve))),
);
process.exit(exitCode);
