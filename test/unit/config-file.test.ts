import { dirname, relative, resolve } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../src/load-config.js';
import { load, refusalOf, scratchFile, sourceWith } from '../support/config.js';

describe('a file as people save it', () => {
  const text = sourceWith('password: "Zürich#1"', 'batch_size: 250');
  const utf16 = (content: string) => Buffer.from(content, 'utf16le');

  test.each([
    ['a byte-order mark', `\uFEFF${text}`],
    ['UTF-16', utf16(`\uFEFF${text}`)],
    ['UTF-16 without a mark', utf16(text)],
    ['big-endian UTF-16', utf16(`\uFEFF${text}`).swap16()],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['document markers', `---\n${text}---\n`],
    ['a code page in a comment only', Buffer.concat([Buffer.from('# café\n', 'latin1'), Buffer.from(text)])],
    ['JSON', '{\n\t"sources":[{"name":"main","url":"localhost","password":"Zürich#1","batch_size":250}]\n}'],
  ])('%s', (_, content) => {
    expect(load(content).source).toMatchObject({ name: 'main', password: 'Zürich#1', batch_size: 250 });
  });

  test.each([
    ['a code page', Buffer.from(text, 'latin1'), ':4: sources[0].password: is not UTF-8'],
    ['a tab', text.replace('    url', '\turl'), ':3: this line is indented with a tab'],
    ['a no-break space', text.replace('url: ', 'url:\u00a0'), ':3: this line has a no-break'],
    ['a code fence', `\`\`\`yaml\n${text}\`\`\`\n`, ':1: this line is a Markdown code fence'],
    ['typographic quotes', sourceWith('username: “me”'), ':4: sources[0].username: is in typographic quotes'],
    ['a repeated key', sourceWith('url: other'), ':4: sources[0].url: is given twice'],
    ['two documents', `${text}---\n${text}`, ':6: this line starts a second YAML document'],
    ['a missing dash', 'sources:\n  name: main\n', ':1: sources: must be a list'],
    ['a switch for a section', sourceWith('part_log: false'), ':4: sources[0].part_log: must hold `key: value` pairs'],
    ['no content', '', ':1: sources: is required'],
    ['binary content', Buffer.from([1, 2, 0, 0, 3]), ' is not UTF-8 or UTF-16 text'],
  ])('%s is refused by its cause', (_, content, message) => {
    expect(refusalOf(() => load(content))).toContain(`chtail.yaml${message}`);
  });

  test('keys with no value are absent, and an empty http section is on', () => {
    const { config, source } = load(
      `${sourceWith('tls: {ca_file: , cert_file: , key_file: }', 'cluster: ~', 'query_log:')}http: {}`,
    );
    expect(source.tls).toStrictEqual({});
    expect(source).not.toHaveProperty('cluster');
    expect(source.query_log.enabled).toBe(true);
    expect(config.http).toEqual({ listen: '127.0.0.1:9464' });
    expect(load(`${sourceWith()}http:`).config.http).toBeUndefined();
  });

  test('anchors share settings, and a key of its own wins', () => {
    const { source } = load(`x-base: &base {batch_size: 7, username: a}\n${sourceWith('username: b', '<<: *base')}`);
    expect(source).toMatchObject({ batch_size: 7, username: 'b' });
  });
});

describe('secrets', () => {
  test.each(['012345', '1e3', '0x1F', '1.50', 'no', 'pa$$word', '$ecret', 'a#b', '12345678901234567890123'])(
    'the unquoted password %s is kept as written',
    (password) => expect(load(sourceWith(`password: ${password}`)).source.password).toBe(password),
  );

  test.each([
    '#hunter2',
    '!hunter2',
    '&hunter2',
    '*hunter2',
    '@hunter2',
    '|hunter2',
    '{hunter2}',
    '[hunter2]',
    '"\\hunter2"',
    'hunter2: x',
  ])('the password %s asks for quotes without being shown', (password) => {
    const message = refusalOf(() => load(sourceWith(`password: ${password}`)));
    expect(message).toMatch(/^chtail.yaml:4: .*quote/);
    expect(message).not.toContain('unter2');
  });

  test.each([
    'sources: [{name: a, url: x, password: ab,hunter2}]',
    'sources: [{name: a, url: x, password:hunter2}]',
    'sources: [{name: a, url: "http://me:hunter2#@host"}]',
    'sources: [{name: a, url: "tcp://me:hunter2@host"}]',
    sourceWith('password: "hunter2'),
    sourceWith('password: ${hunter2'),
    sourceWith('password_file: hunter2'),
    sourceWith('batch_size: hunter2'),
    `${sourceWith()}destinations: [{name: a, type: otlp, endpoint: x, headers: {"Authorization=hunter2": x}}]`,
  ])('a misplaced secret is not shown: %s', (content) => {
    expect(refusalOf(() => load(content))).not.toContain('hunter2');
  });

  test('a password that a comment may have cut short is warned about', () => {
    expect(load(sourceWith('password: ab #cd')).warnings).toEqual([expect.stringContaining('reads as a comment')]);
    expect(load(sourceWith('password: ab # a comment')).warnings).toEqual([]);
  });

  test.each([['s3#é\n'], ['s3#é\r\n'], ['\uFEFFs3#é'], ['s3#é\n\n'], [Buffer.from('\uFEFFs3#é\r\n', 'utf16le')]])(
    'a password file gives just the password (%#)',
    (content) => {
      const file = relative(process.cwd(), scratchFile(content, 'secret'));
      const { source, warnings } = load(sourceWith(`password_file: ${file}`));
      expect([source.password, warnings]).toEqual(['s3#é', []]);
      expect(source).not.toHaveProperty('password_file');
    },
  );

  test.each([
    ['s3 \n', 's3 ', 'ends with a space'],
    ['', '', 'is empty'],
  ])('a doubtful password file is used with a warning (%#)', (content, password, warning) => {
    const { source, warnings } = load(sourceWith(`password_file: ${scratchFile(content, 'secret')}`));
    expect([source.password, warnings]).toEqual([password, [expect.stringContaining(warning)]]);
  });

  test('every other secret has a file form', () => {
    const { source, destinations } = load(
      `${sourceWith('cloud: {service_id: s, key_id: k, key_secret_file: ${FILE}}')}destinations:
        - {name: a, type: datadog, api_key_file: \${FILE}}
        - {name: b, type: grafana_cloud, endpoint: "https://grafana.test/otlp", instance_id: 0123, token_file: \${FILE}}
        - {name: c, type: clickhouse, url: localhost, password_file: \${FILE}}`,
      { FILE: scratchFile('abc\n', 'secret') },
    );
    expect(source.cloud?.key_secret).toBe('abc');
    expect(destinations).toMatchObject([
      { api_key: 'abc' },
      { token: 'abc', instance_id: '0123' },
      { password: 'abc' },
    ]);
  });
});

describe('variables', () => {
  test.each([
    ['${A}', 'a'],
    ['x${A}y${A}', 'xaya'],
    ['${env:A}', 'a'],
    ['${UNSET:-b,[c]}', 'b,[c]'],
    ['${EMPTY:-b}', 'b'],
    ['${EMPTY}', ''],
    ['$${A}', '${A}'],
  ])('%s gives "%s", also unquoted inside braces', (written, password) => {
    const env = { A: 'a', EMPTY: '' };
    expect(load(sourceWith(`password: ${written}`), env).source.password).toBe(password);
    expect(load(`sources: [{name: a, url: x, password: ${written}}]`, env).source.password).toBe(password);
  });

  test('the content of a variable is never read as YAML or as a reference', () => {
    const file = scratchFile(sourceWith('password: ${P}'));
    const content = fc.oneof(fc.string(), fc.constantFrom('${P}', '$&', 'x", cluster: "y', '*a'));
    fc.assert(
      fc.property(content, (P) => {
        expect(loadConfig(file, { env: { P }, needsDestination: false, warn() {} }).sources[0]!.password).toBe(P);
      }),
      { seed: 1 },
    );
  });

  test('an unset variable is named, once', () => {
    expect(refusalOf(() => load(sourceWith('query_log: {profile_events: ${EVENTS}}')))).toBe(
      'chtail.yaml:4: sources[0].query_log.profile_events: needs the environment variable EVENTS, which is not set. Set it, or write ${EVENTS:-default}.',
    );
  });

  test('a variable without braces is warned about', () => {
    expect(load(sourceWith('password: $PASS'), { PASS: 'x' }).warnings).toEqual([
      expect.stringContaining('write ${PASS}'),
    ]);
  });

  test('the environment fills in beneath the file', () => {
    const env = { OTEL_SERVICE_NAME: 'env', OTEL_RESOURCE_ATTRIBUTES: 'a=env,b=env', STATE_DIRECTORY: '/one:/two' };
    const filled = load(sourceWith('attributes: {a: file}'), env);
    expect([filled.source.service_name, filled.source.attributes]).toEqual(['env', { a: 'file', b: 'env' }]);
    expect(filled.config.state_dir).toBe('/one');
    expect(load(sourceWith('service_name: clickhouse'), env).source.service_name).toBe('clickhouse');
    expect(load(sourceWith('attributes: {service.name: file}'), env).source.service_name).toBe('file');
    expect(load(`state_dir: here\n${sourceWith()}`, env).config.state_dir).toBe(resolve('here'));
  });

  test('CHTAIL_CONFIG names the file when -c does not', () => {
    expect(load(undefined, { CHTAIL_CONFIG: scratchFile(sourceWith()) }).source.name).toBe('main');
    expect(load(sourceWith(), { CHTAIL_CONFIG: '/missing' }).source.name).toBe('main');
  });
});

describe('refusals', () => {
  test('every problem comes at once, in the order of the file', () => {
    const file = scratchFile(`${sourceWith('pasword: x', 'poll_interval: 5', 'username: ${WHO}')}  - name: main\n`);
    expect(refusalOf(() => loadConfig(file, { env: {} })).split('\n  ')).toEqual([
      'The configuration has 6 problems:',
      expect.stringMatching(/^chtail.yaml:1: destinations: is required/),
      'chtail.yaml:4: sources[0].pasword: is not a known key. Did you mean `password`?',
      'chtail.yaml:5: sources[0].poll_interval: has no unit. Add ms, s, m, h or d, as in 30s.',
      expect.stringMatching(/^chtail.yaml:6: sources\[0\].username: needs the environment variable WHO/),
      expect.stringMatching(/^chtail.yaml:7: sources\[1\].url: is required/),
      expect.stringMatching(/^chtail.yaml:7: sources\[1\].name: is already the name of another source/),
    ]);
  });

  test('a missing file and a directory are told apart', () => {
    const folder = dirname(scratchFile(''));
    expect(refusalOf(() => loadConfig(`${folder}/other.yaml`))).toContain('other.yaml does not exist');
    expect(refusalOf(() => loadConfig(folder))).toContain('is a directory');
  });

  const doubling = Array.from({ length: 30 }, (_, n) => `k${n + 1}: &a${n + 1} [*a${n}, *a${n}, *a${n}, *a${n}]`);
  test.each([
    ['an oversized file', `# ${'x'.repeat(2_000_000)}`, 'is larger than 1 MiB'],
    ['aliases that multiply', ['k0: &a0 x', ...doubling].join('\n'), 'expands to too many values'],
    ['a long text aliased often', `a: &a ${'x'.repeat(500_000)}\nb: [${'*a,'.repeat(5000)}]`, 'too many values'],
    ['an alias inside itself', 'a: &a [*a]', 'nested too deeply'],
    ['a mapping merged into itself', 'a: &a {<<: *a}', 'nested too deeply'],
    ['endless brackets', `a: ${'['.repeat(20_000)}${']'.repeat(20_000)}`, 'nested too deeply'],
  ])('%s is refused quickly', (_, content, message) => {
    const before = process.cpuUsage();
    expect(refusalOf(() => load(content))).toContain(message);
    expect(process.cpuUsage(before).user).toBeLessThan(3_000_000);
  });
});
