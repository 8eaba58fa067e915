// Runs `npm test` on the image's Node version. It uses a clone of HEAD, because better-sqlite3 is built for one version.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { installImageNode } from './image-node.mjs';

const directory = mkdtempSync(join(tmpdir(), 'chtail-image-node-'));
try {
  const clone = join(directory, 'chtail');
  execFileSync('git', ['clone', '--quiet', '.', clone]);
  // These would point the inner npm back at this checkout.
  const outer = Object.entries(process.env).filter(([name]) => !/^npm_(package_|config_local_prefix)/.test(name));
  const env = { ...Object.fromEntries(outer), ...installImageNode(join(directory, 'node')) };
  const options = { cwd: clone, env, stdio: 'inherit' };
  execFileSync('git', ['--no-pager', 'log', '-1', '--oneline'], options);
  execFileSync('node', ['--version'], options);
  process.exitCode = spawnSync('npm', ['test', '--', ...process.argv.slice(2)], options).status ?? 1;
} finally {
  rmSync(directory, { recursive: true, force: true });
}
