import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { IMAGE_NODE, installImageNode } from '../../scripts/image-node.mjs';
import { buildImage, instructions } from './support/dockerfile.js';
import { devPackagesIn } from './support/packages.js';
import {
  copyOfSources,
  INSTALL_ENV,
  INSTALL_TIMEOUT_MS,
  inRepo,
  readRepo,
  run,
  scratch,
  start,
  validator,
} from './support/shell.js';
import { Site } from './support/site.js';
import { startTraced } from './support/strace.js';
import { refusedByUnit } from './support/unit.js';

test('hadolint finds nothing', async () => {
  expect(await run([validator('hadolint'), inRepo('Dockerfile')])).toBe('');
});

test('every stage has the same Node, and better-sqlite3 supports it', () => {
  const bases = instructions().filter(([keyword]) => keyword === 'FROM');
  expect(new Set(bases.map(([, image]) => /^node:(\d+)-/.exec(image)?.[1]))).toEqual(new Set([IMAGE_NODE]));
  const { engines } = JSON.parse(readRepo('package-lock.json')).packages['node_modules/better-sqlite3'];
  expect(engines.node.split(' || ')).toContain(`${IMAGE_NODE}.x`);
});

// The steps give files to the image's user, which takes root.
test.skipIf(process.getuid?.() !== 0)(
  "the Dockerfile's steps make an agent that ships as its user and writes only to its volume",
  { timeout: INSTALL_TIMEOUT_MS },
  async () => {
    const node = installImageNode(scratch());
    const nodeBin = join(node.npm_config_nodedir, 'bin');
    const image = await buildImage(await copyOfSources(), { ...INSTALL_ENV, PATH: `${nodeBin}:${INSTALL_ENV.PATH}` });
    expect(devPackagesIn(image.root)).toEqual([]);

    const site = await Site.start();
    const { USER, ENTRYPOINT, CMD, HEALTHCHECK, VOLUME } = image.settings;
    const [uid, gid] = USER!.split(':').map(Number);
    expect(uid).toBeGreaterThan(0);
    const PATH = `${image.relocate('/usr/local/bin')}:${nodeBin}:/usr/bin:/bin`;
    const options = { cwd: image.workdir, env: { PATH, ...image.env, ...site.env }, uid, gid };
    const health = async () => (await start(JSON.parse(HEALTHCHECK!.split('CMD ')[1]!), options).finished).code;
    expect(await run(['node', '--version'], options)).toMatch(`v${IMAGE_NODE}.`);
    expect(await health()).toBe(1);

    const id = await site.query();
    const stop = startTraced([...JSON.parse(ENTRYPOINT!), ...JSON.parse(CMD!)], options);
    await site.spanOf(id);
    expect(await health()).toBe(0);
    expect(new Set(Object.values(await site.statusPage()))).toEqual(new Set([200]));

    const trace = await stop();
    expect(trace.code).toBe(0);
    const volume = image.relocate(VOLUME!);
    expect(readdirSync(volume)).toContain('chtail.db');
    expect(trace.written.filter((path) => !path.startsWith(volume))).toEqual([]);
    // This Node may make calls that the one under test in systemd.test.ts does not.
    expect(await refusedByUnit(trace)).toEqual([]);
  },
);
