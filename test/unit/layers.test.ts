import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const table = /## Layers\n([^]*?)\n## /.exec(readFileSync('docs/architecture.md', 'utf8'))![1];
const rows = [...table.matchAll(/^\| (`.*?) +\|/gm)].map(([, cell]) => cell.match(/[\w.-]+/g)!);
const partOf = (path: string) => path.split('/')[0].replace(/\.js$/, '.ts');
const rankOf = (path: string) => rows.findIndex((row) => row.includes(partOf(path)));

test('the architecture page lists every part of src', () => {
  expect(rows.flat().sort()).toEqual(readdirSync('src').sort());
});

test('imports flow one way', () => {
  const files = (readdirSync('src', { recursive: true }) as string[]).filter((file) => file.endsWith('.ts'));
  const imports = files.flatMap((file) =>
    [...readFileSync(join('src', file), 'utf8').matchAll(/(?:from |import\()'(\.[^']+)'/g)].map(([, path]) => [
      file,
      join(dirname(file), path),
    ]),
  );
  expect(imports.length).toBeGreaterThan(files.length);
  expect(imports.filter(([from, to]) => partOf(from) !== partOf(to) && rankOf(to) >= rankOf(from))).toEqual([]);
});
