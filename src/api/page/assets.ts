import { readdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import { plain, type Reply } from '../reply.js';

const WEB = new URL('../../../web/', import.meta.url);

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

let files: Map<string, string | URL> | undefined;

/** A request only ever picks from this list, so no path can lead elsewhere. */
function listFiles(): Map<string, string | URL> {
  const { resolve } = createRequire(import.meta.url);
  return new Map<string, string | URL>([
    ...readdirSync(WEB).map((name) => [`/${name}`, new URL(name, WEB)] as const),
    ['/uplot.js', resolve('uplot/dist/uPlot.esm.js')],
    ['/uplot.css', resolve('uplot/dist/uPlot.min.css')],
  ]);
}

export async function asset(path: string): Promise<Reply> {
  const name = path === '/' ? '/index.html' : path;
  const file = (files ??= listFiles()).get(name);
  const type = TYPES[extname(name)];
  return file && type ? { status: 200, type, body: await readFile(file) } : plain(404, 'not found');
}
