// A server, a proxy or a backend may repeat a request in its error. All such text passes through `redact` before it is
// cut, logged or stored.

const HIDDEN = '[hidden]';
/** A shorter secret is hidden only where a header or a parameter names it, because it would also match ordinary words. */
const MIN_LENGTH = 6;

const NAMED_SECRET =
  /\b((?:proxy-)?authorization|x-clickhouse-key|dd-api-key|x-api-key)(\\?["']?\s*[:=]\s*\[?\\?["']?)(?:(?:Basic|Bearer)\s+)?[^\s"'<\\]+|(?<=[?&;])(password)(=)[^\s&"'<]+/gi;
const BASIC_LOGIN = /\bBasic(?: |%20|\+)(?=[a-z]*[A-Z\d])[\w+/%]{4,}[=]*/g;
const URL_LOGIN = /(?<=:\/\/)[^\s/@"']+:[^\s/"']*@/g;

const HTML_ESCAPES: Record<string, string[]> = {
  '&': ['&amp;'],
  '<': ['&lt;'],
  '>': ['&gt;'],
  '"': ['&quot;'],
  "'": ['&apos;'],
  ' ': ['\\+'],
};

const secrets = new Map<string, RegExp>();

/** Matches the secret as it is, or with any of its characters escaped as in a URL, JSON or HTML. */
function patternOf(secret: string): RegExp {
  const characters = [...secret.toWellFormed()].map((character) => {
    if (/[a-z\d]/i.test(character)) return character;
    const code = character.codePointAt(0)!;
    const hex = code.toString(16);
    const percent = Buffer.from(character).toString('hex').replace(/../g, '%$&');
    const spellings = [`\\\\?\\u{${hex}}`, percent, `\\\\u0*${hex}`, `&#0*${code};`, `&#x0*${hex};`];
    return `(?:${[...(HTML_ESCAPES[character] ?? []), ...spellings].join('|')})`;
  });
  return new RegExp(characters.join(''), 'giu');
}

/** Makes `redact` hide these from now on. A value such as `Basic dXNlcjpwYXNz` is also hidden in its parts. */
export function keepSecret(...values: (string | undefined)[]): void {
  for (const value of values) {
    if (value === undefined || value.length < MIN_LENGTH || secrets.has(value)) continue;
    secrets.set(value, patternOf(value));
    const [, scheme, token] = /^(\w+) (\S+)$/.exec(value) ?? [];
    const login = scheme === 'Basic' ? Buffer.from(token!, 'base64').toString() : '';
    keepSecret(token, login.slice(login.indexOf(':') + 1));
  }
}

export function redact(text: string): string {
  const longestFirst = [...secrets].sort(([a], [b]) => b.length - a.length);
  return longestFirst
    .reduce((rest, [, pattern]) => rest.replace(pattern, HIDDEN), text)
    .replace(NAMED_SECRET, `$1$2$3$4${HIDDEN}`)
    .replace(BASIC_LOGIN, `Basic ${HIDDEN}`)
    .replace(URL_LOGIN, `${HIDDEN}@`);
}
