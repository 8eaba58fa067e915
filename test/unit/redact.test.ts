import { expect, test } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import { redact } from '../../src/redact.js';

const password = 'p@ss "wörd"&<7>/x';
parseConfig({ sources: [{ name: 'a', url: 'http://db?api_token=proxy-token-1', username: 'reader', password }] });

test.each([
  password,
  encodeURIComponent(password),
  String(new URLSearchParams({ p: password })).slice(2),
  JSON.stringify(password).slice(1, -1),
  'p@ss &quot;w&#246;rd&#x22;&amp;&lt;7&gt;&#x2F;x',
  Buffer.from(`reader:${password}`).toString('base64'),
  'proxy-token-1',
])('a configured secret is hidden when it is echoed as %s', (echo) => {
  expect(redact(`you sent ${echo}, sorry`)).toBe('you sent [hidden], sorry');
});

test.each([
  ['Authorization: Basic YTpi', 'Authorization: [hidden]'],
  ['{"x-clickhouse-key":"ab"}', '{"x-clickhouse-key":"[hidden]"}'],
  ['GET /?user=a&password=b&x=1', 'GET /?user=a&password=[hidden]&x=1'],
  ['via http://a:b@proxy:3128', 'via http://[hidden]@proxy:3128'],
  ['Basic authentication is required', 'Basic authentication is required'],
])('a secret that is short or unknown is hidden where it is named: %s', (text, expected) => {
  expect(redact(text)).toBe(expected);
});
