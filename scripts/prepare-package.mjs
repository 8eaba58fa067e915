// npm's `prepare` step: compiles dist/ for `npm pack` and for an install from a git URL.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';

const run = (command, ...args) => execFileSync(command, args, { stdio: ['ignore', 2, 2] });

// npm passes -g on to the install that prepares a git clone. That one replaces the half-installed package with a link
// to the clone, and the outer install then fails with an error that names no cause.
if (process.env['_PACOTE_NO_PREPARE_'] && process.env.npm_config_global === 'true') {
  const installed = join(execFileSync('npm', ['root', '--global'], { encoding: 'utf8' }).trim(), 'chtail');
  if (existsSync(installed) && realpathSync(installed) === process.cwd()) {
    console.error('npm cannot install chtail globally from a git URL. Use: npm install -g "$(npm pack --silent URL)"');
    process.exit(1);
  }
}

// tsc leaves the output of deleted sources behind.
if (['pack', 'publish'].includes(process.env.npm_command)) rmSync('dist', { recursive: true, force: true });

// Without type checks the compiler is the only package needed, so a bare clone packs in seconds.
const flags = ['--noCheck', '--types', 'null'];
const compiler = 'node_modules/typescript';
if (existsSync(compiler)) run(process.execPath, `${compiler}/bin/tsc`, ...flags);
else {
  const { version } = JSON.parse(readFileSync('package-lock.json', 'utf8')).packages[compiler];
  // The flags of the outer npm command reach this one through the environment.
  const inherited = ['--global=false', '--dry-run=false'];
  run('npm', 'exec', '--yes', ...inherited, `--package=typescript@${version}`, '--', 'tsc', ...flags);
}
