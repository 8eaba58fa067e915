// Builds the Go programs that the interop tests run, once for each state of their module.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Each program's module under test/, and the variable that names a binary to use in its place. */
const PROGRAMS = {
  otelcol: { module: 'collector', variable: 'OTELCOL_BIN' },
  jaeger: { module: 'backends/jaeger', variable: 'JAEGER_BIN' },
  prometheus: { module: 'backends/prometheus', variable: 'PROMETHEUS_BIN' },
  victorialogs: { module: 'backends/victorialogs', variable: 'VICTORIALOGS_BIN' },
};

function build(name) {
  const { module, variable } = PROGRAMS[name];
  const directory = fileURLToPath(new URL(`../test/${module}`, import.meta.url));
  const hash = createHash('sha256').update(`${process.platform} ${process.arch}`);
  for (const file of readdirSync(directory).sort()) hash.update(readFileSync(join(directory, file)));
  // Outside the checkout, so that a fresh clone reuses it.
  const cache = resolve(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'chtail');
  const binary = join(cache, `${name}-${hash.digest('hex').slice(0, 16)}`);
  if (existsSync(binary)) return binary;

  console.error(`Building ${binary}. The first build takes a few minutes.`);
  mkdirSync(cache, { recursive: true });
  const partial = `${binary}.${process.pid}`;
  const main = /^tool (\S+)/m.exec(readFileSync(join(directory, 'go.mod'), 'utf8'))?.[1] ?? '.';
  try {
    execFileSync('go', ['build', '-buildvcs=false', '-ldflags=-s -w', '-o', partial, main], {
      cwd: directory,
      env: { ...process.env, CGO_ENABLED: '0' },
      stdio: ['ignore', 2, 2],
    });
  } catch (error) {
    throw error.code === 'ENOENT' ? new Error(`Install Go, or set ${variable} to an existing binary.`) : error;
  }
  renameSync(partial, binary);
  return binary;
}

export function binaryOf(name) {
  const { variable } = PROGRAMS[name];
  const given = process.env[variable];
  if (given && !existsSync(given)) throw new Error(`${variable} names ${given}, which does not exist.`);
  return given ? resolve(given) : build(name);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  try {
    for (const name of Object.keys(PROGRAMS)) console.log(binaryOf(name));
  } catch (error) {
    console.error(error.message);
    process.exit(1);
  }
}
