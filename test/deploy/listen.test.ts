import { networkInterfaces } from 'node:os';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { otlpTo, sourceOf } from '../support/agent.js';
import { watch } from '../support/observe.js';
import { newAgent } from '../support/scene.js';
import { eventually, freePort } from '../support/wait.js';
import { inRepo, start } from './support/shell.js';

const hasIPv6 = Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === '::1'));

const answers = (host: string, port: string) =>
  fetch(`http://${host}:${port}/healthz`).then(
    ({ ok }) => ok,
    () => false,
  );

test.skipIf(!hasIPv6).each([
  [':0', { ipv4: true, ipv6: true }],
  ['0.0.0.0:0', { ipv4: true, ipv6: false }],
  ['0', { ipv4: true, ipv6: false }],
  ['[::1]:0', { ipv4: false, ipv6: true }],
])('with http.listen %s, a probe is answered over %o', async (listen, expected) => {
  const nowhere = `http://127.0.0.1:${await freePort()}`;
  const agent = newAgent({ sources: [sourceOf(nowhere)], destinations: [otlpTo(nowhere)], http: { listen } });
  const { port } = new URL((await watch(agent)).url);
  expect({ ipv4: await answers('127.0.0.1', port), ipv6: await answers('[::1]', port) }).toEqual(expected);
});

test('where the kernel has no IPv6, an empty host still listens on IPv4', async () => {
  const script = `import { listen } from '${pathToFileURL(inRepo('dist/api/listener.js'))}';
    console.log((await listen(':0', () => ({ status: 200, type: 'text/plain', body: 'ok' }), console)).url);`;
  // The first socket is the IPv6 one, and strace fails it as such a kernel does.
  const withoutIPv6 = ['strace', '-e', 'trace=socket', '-e', 'inject=socket:error=EAFNOSUPPORT:when=1'];
  const listener = start([...withoutIPv6, process.execPath, '--input-type=module', '-e', script]);
  const url = new URL(await eventually(() => listener.stdout));
  expect(listener.stderr).toMatch(/socket\(AF_INET6.*INJECTED/);
  expect(url.hostname).toBe('0.0.0.0');
  expect(await answers('127.0.0.1', url.port)).toBe(true);
});
