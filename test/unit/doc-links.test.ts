import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const PAGES = [
  'README.md',
  ...(readdirSync('docs', { recursive: true }) as string[]).map((name) => join('docs', name)),
];

const withoutCodeBlocks = (page: string) => page.replace(/^ *```[^]*?^ *```/gm, '');

/** GitHub makes an anchor of each heading, and numbers those that repeat. */
function anchorsOf(page: string): string[] {
  const names = [...withoutCodeBlocks(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
  return names.map((name, i) => {
    const earlier = names.slice(0, i).filter((other) => other === name).length;
    return earlier === 0 ? name : `${name}-${earlier}`;
  });
}

function deadLinks(file: string, page: string): string[] {
  const prose = withoutCodeBlocks(page).replace(/`[^`\n]*`/g, '');
  const links = [...prose.matchAll(/\]\((?![a-z]+:)([^)\s]+)/g)].map(([, link]) => link);
  return links.filter((link) => {
    const [path, anchor] = link.split('#');
    const target = join(dirname(file), decodeURI(path));
    if (!existsSync(target)) return true;
    return anchor !== undefined && !anchorsOf(path ? readFileSync(target, 'utf8') : page).includes(anchor);
  });
}

test.each(PAGES.filter((file) => file.endsWith('.md')))('every relative link in %s leads somewhere', (file) => {
  expect(deadLinks(file, readFileSync(file, 'utf8'))).toEqual([]);
});

test('a missing file or heading is found, and code is taken for neither a link nor a heading', () => {
  const page = [
    '## `chtail run`, twice',
    '## `chtail run`, twice',
    '```sh\n# comment [a](in-a-block.md)\n```',
    '[a](#chtail-run-twice-1) [b](commands.md#reference) [c](https://example.com) `[d](in-code.md)`',
    '[e](gone.md) [f](commands.md#gone) [g](#comment)',
  ].join('\n');
  expect(deadLinks('docs/page.md', page)).toEqual(['gone.md', 'commands.md#gone', '#comment']);
});
