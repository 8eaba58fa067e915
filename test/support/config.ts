import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { loadConfig } from '../../src/load-config.js';
import { UsageError } from '../../src/errors.js';

export function scratchFile(content: string | Buffer, name = 'chtail.yaml'): string {
  const folder = mkdtempSync(join(tmpdir(), 'chtail-config-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

/** Loads a file with this content, or the environment alone when there is none. */
export function load(content: string | Buffer | undefined, env: NodeJS.ProcessEnv = {}) {
  const warnings: string[] = [];
  const file = content === undefined ? undefined : scratchFile(content);
  const config = loadConfig(file, { env, warn: (message) => warnings.push(message), needsDestination: false });
  return { config, source: config.sources[0]!, destinations: config.destinations, warnings };
}

/** The message of the `UsageError` that `action` throws, without the scratch folder. */
export function refusalOf(action: () => unknown): string {
  try {
    action();
  } catch (error) {
    if (error instanceof UsageError) return error.message.replace(/\S*chtail-config-\w+\//g, '');
    throw error;
  }
  throw new Error('It was accepted.');
}

/** A file with one source, in which `lines` start at line 4. */
export function sourceWith(...lines: string[]): string {
  return [
    'sources:',
    '  - name: main',
    '    url: http://localhost:8123',
    ...lines.map((line) => `    ${line}`),
    '',
  ].join('\n');
}
