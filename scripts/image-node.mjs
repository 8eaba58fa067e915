// The Node that the Dockerfile's base image has, from the npm package of its official binaries.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';

const dockerfile = readFileSync(new URL('../Dockerfile', import.meta.url), 'utf8');
export const IMAGE_NODE = /^FROM node:(\d+)/m.exec(dockerfile)[1];

/** Installs it under `directory`, and returns the variables that make `node`, npm and node-gyp use it. */
export function installImageNode(directory) {
  const name = `node-${process.platform}-${process.arch}`;
  execFileSync('npm', ['install', '--silent', '--prefix', directory, `${name}@${IMAGE_NODE}`], {
    stdio: ['ignore', 2, 2],
  });
  const prefix = join(directory, 'node_modules', name);
  return { PATH: join(prefix, 'bin') + delimiter + process.env.PATH, npm_config_nodedir: prefix };
}
