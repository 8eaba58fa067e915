import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium, type Browser, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { watch } from '../support/observe.js';
import { scene, sharedServers } from '../support/scene.js';

const MARKUP = '<img src=x onerror=document.title=1>';
const PATIENTLY = { timeout: 30_000 };

const servers = sharedServers({ flushMs: 200 }, { flushMs: 200 });
let browser: Browser;

beforeAll(async () => {
  const executablePath = process.env['PATH']!.split(delimiter)
    .flatMap((directory) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(directory, name)))
    .find(existsSync);
  if (!executablePath) throw new Error('These tests need chromium on PATH.');
  browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
});
afterAll(() => browser?.close());

async function open(source: object = {}) {
  const staged = await scene(servers[0]!.url, { metrics: { interval: '500ms' }, ...source });
  const agent = await watch(staged.agent);
  await agent.ready();
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  const complaints: string[] = [];
  page.on('console', (message) => message.type() === 'error' && complaints.push(message.text()));
  page.on('pageerror', (error) => complaints.push(error.message));
  page.on('request', (request) => request.url().startsWith(`${agent.url}/`) || complaints.push(request.url()));
  await page.goto(agent.url);
  const textOf = (selector: string) => expect.poll(() => page.locator(selector).innerText(), PATIENTLY);
  return { agent, receiver: staged.receiver, page, complaints, textOf };
}

/** How many pixels of a chart have the colour of an activity. */
function painted(page: Page, chart: string, activity: string): Promise<number> {
  return page.locator(`#${chart} canvas`).evaluate((canvas: HTMLCanvasElement, name) => {
    const colour = parseInt(getComputedStyle(canvas).getPropertyValue(`--${name}`).slice(1), 16);
    const { data } = canvas.getContext('2d')!.getImageData(0, 0, canvas.width, canvas.height);
    let pixels = 0;
    for (let i = 0; i < data.length; i += 4)
      if (((data[i]! << 16) | (data[i + 1]! << 8) | data[i + 2]!) === colour) pixels++;
    return pixels;
  }, activity);
}

test('shows streams, charts and rankings in light and dark, with no error and no outside request', async () => {
  const work = () => servers[0]!.sql('SELECT sum(sipHash64(number)) FROM numbers(30000000)', { user: 'alice' });
  // Once for the shapes, whose first answer is cached, and again below for the charts.
  await work();
  await servers[0]!.flush();
  const { page, complaints, textOf } = await open();
  await textOf('#verdict').toBe('Shipping');
  await textOf('#streams').toMatch(/query_log\s+backend\s+\d+\.\d s/);
  await textOf('#cpu .legend').toMatch(/query.*merge.*mutation.*replication.*other/s);
  await work();
  await textOf('#users').toContain('alice');
  await textOf('#shapes').toContain('SELECT sum(sipHash64(number)) FROM numbers(?)');

  const backgrounds = new Set<string>();
  for (const colorScheme of ['light', 'dark'] as const) {
    await page.emulateMedia({ colorScheme });
    await expect.poll(() => painted(page, 'cpu', 'query'), PATIENTLY).toBeGreaterThan(100);
    await expect.poll(() => painted(page, 'memory', 'other'), PATIENTLY).toBeGreaterThan(100);
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
  }
  expect(backgrounds.size).toBe(2);

  await page.hover('#cpu .u-over');
  await textOf('#memory .when').toMatch(/^\d\d:\d\d:\d\d$/);
  await page.setViewportSize({ width: 390, height: 800 });
  await expect.poll(() => page.evaluate(() => document.documentElement.scrollWidth), PATIENTLY).toBe(390);
  expect(complaints).toEqual([]);
});

test('markup in a query, a table name and an error stays text', async () => {
  await servers[0]!.sql(`CREATE TABLE \`${MARKUP}\` ENGINE = MergeTree ORDER BY () AS SELECT 1 AS one`);
  await servers[0]!.sql(`SELECT max(sipHash64(number)), '</code>${MARKUP}' FROM \`${MARKUP}\`, numbers(20000000) AS n`);
  await servers[0]!.flush();
  const { page, receiver, complaints, textOf } = await open({ query_text: 'raw' });
  await textOf('#shapes').toContain(`</code>${MARKUP}`);
  await textOf('#tables').toContain(MARKUP);

  receiver.answer = () => ({ status: 401, body: MARKUP, headers: { 'content-type': 'text/plain' } });
  await servers[0]!.sql('SELECT 1');
  await textOf('#verdict').toBe('Not shipping: a destination is failing');
  await textOf('#problems').toContain(MARKUP);
  await textOf('#streams').toContain(MARKUP);
  expect(await page.locator('main img').count()).toBe(0);
  expect(complaints).toEqual([]);
});

test('each node has its own figures, and a link leads back to it', async () => {
  await servers[1]!.sql('SELECT count() FROM numbers(1000000)', { user: 'bob' });
  const { page, textOf } = await open({ cluster: 'default' });
  await textOf('#summary').toContain('2 nodes');
  const choose = async (i: number) => {
    const option = page.locator('#node option', { hasText: `:${servers[i]!.options.tcpPort}` });
    await page.selectOption('#node', await option.getAttribute('value'));
  };
  await choose(1);
  await textOf('#users').toContain('bob');
  await page.reload();
  await textOf('#users').toContain('bob');
  await choose(0);
  await textOf('#users').not.toContain('bob');
});

test('says when metrics are off, and when the agent has gone', async () => {
  const { agent, textOf } = await open({ metrics: { enabled: false } });
  await textOf('#no-usage').toBe('Metrics are switched off in the config.');
  expect((await agent.running.stop()).code).toBe(0);
  await textOf('#verdict').toBe('The agent does not answer');
});
