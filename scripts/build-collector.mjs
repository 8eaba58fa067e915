// Prints the path of the OpenTelemetry Collector that the interop tests run, building it from test/collector if need be.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const MODULE = fileURLToPath(new URL('../test/collector', import.meta.url));

function fail(message) {
  console.error(message);
  process.exit(1);
}

function build() {
  const hash = createHash('sha256').update(`${process.platform} ${process.arch}`);
  for (const file of ['go.mod', 'go.sum', 'main.go']) hash.update(readFileSync(join(MODULE, file)));
  // Outside the checkout, so that a fresh clone reuses it.
  const cache = resolve(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'chtail');
  const binary = join(cache, `otelcol-${hash.digest('hex').slice(0, 16)}`);
  if (existsSync(binary)) return binary;

  console.error(`Building ${binary}. The first build takes a few minutes.`);
  mkdirSync(cache, { recursive: true });
  const partial = `${binary}.${process.pid}`;
  try {
    execFileSync('go', ['build', '-buildvcs=false', '-ldflags=-s -w', '-o', partial, '.'], {
      cwd: MODULE,
      env: { ...process.env, CGO_ENABLED: '0' },
      stdio: ['ignore', 2, 2],
    });
  } catch (error) {
    fail(error.code === 'ENOENT' ? 'Install Go, or set OTELCOL_BIN to an otelcol-contrib binary.' : error.message);
  }
  renameSync(partial, binary);
  return binary;
}

const given = process.env.OTELCOL_BIN;
if (given && !existsSync(given)) fail(`OTELCOL_BIN names ${given}, which does not exist.`);
console.log(given ? resolve(given) : build());
