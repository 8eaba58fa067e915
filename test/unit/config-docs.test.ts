import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { COMMANDS_FILE, renderCommands } from '../../scripts/generate-command-docs.js';
import {
  describeSchema,
  DOCS_FILE,
  renderDocs,
  renderJsonSchema,
  SCHEMA_FILE,
  type SchemaNode,
} from '../../scripts/generate-config-docs.js';
import { load } from '../support/config.js';

const EXAMPLES = new URL('../../config/', import.meta.url);

test.each(readdirSync(EXAMPLES).filter((name) => name.endsWith('.yaml')))('the example %s loads', (name) => {
  const text = readFileSync(new URL(name, EXAMPLES), 'utf8');
  const env = Object.fromEntries([...text.matchAll(/\$\{(\w+)\}/g)].map(([, variable]) => [variable, '123']));
  const { destinations, warnings } = load(text, env);
  expect(destinations).not.toEqual([]);
  expect(warnings).toEqual([]);
});

test('the generated files are current; `npm run docs:config` rewrites them', () => {
  const docs = readFileSync(DOCS_FILE, 'utf8');
  expect(docs).toBe(renderDocs(docs));
  expect(readFileSync(SCHEMA_FILE, 'utf8')).toBe(renderJsonSchema());
});

test('the command reference is current; `npm run docs:config` rewrites it', () => {
  const docs = readFileSync(COMMANDS_FILE, 'utf8');
  expect(docs).toBe(renderCommands(docs));
  expect(docs).toMatch(/### `chtail verify`[^#]+\| `--since <time>` \| How far back.* The default is `24h`\. \|/);
});

test('every key has a description and a row in the reference', () => {
  const keysOf = (node: SchemaNode): [string, SchemaNode][] => {
    const own = Object.entries(node.properties ?? {});
    const children = [...own.map(([, child]) => child), ...(node.oneOf ?? []), ...(node.items ? [node.items] : [])];
    return [...own, ...children.flatMap(keysOf)];
  };
  const docs = readFileSync(DOCS_FILE, 'utf8');
  const keys = keysOf(describeSchema()).filter(([key]) => key !== 'type');
  expect(keys.map(([key]) => key)).toContain('key_secret_file');
  expect(keys.filter(([key, node]) => !node.description || !docs.includes(`| \`${key}\` |`))).toEqual([]);
});
