// Lets `npm test` and `npm run demo` work on a fresh clone: installs the dependencies if needed, then builds.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';

const env = { ...process.env };
// better-sqlite3 compiles itself where it finds no prebuilt binary; Node's own headers save it a download.
const prefix = dirname(dirname(process.execPath));
if (existsSync(join(prefix, 'include/node/node.h'))) env.npm_config_nodedir ??= prefix;
env.JOBS ??= 'max';

const npm = (...args) => execFileSync('npm', args, { stdio: ['ignore', 2, 2], env });

if (!existsSync('node_modules/.package-lock.json') || !existsSync('node_modules/chdb')) {
  console.error('Installing the dependencies. It takes a few minutes where better-sqlite3 has to be compiled.');
  npm('ci', '--include=dev');
}
npm('run', '--silent', 'build');
