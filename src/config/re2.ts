import { oneLine, scalar } from './fields.js';
import { InvalidValue } from './problems.js';

/** Quoted text, an escape, a character class, the start of a special group, or a counted repeat. */
const TOKEN =
  /\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\(\?(?:P?<\w+>|[imsU-]+[:)]|.)|\{\d+,?\d*\}/g;

/** Rewrites what only RE2 knows, so that JavaScript can check the rest, and refuses what only JavaScript knows. */
function asJavaScript(token: string): string {
  if (token.startsWith('\\Q')) return 'x';
  if (token.startsWith('[')) return token.replace(/\[:\^?\w+:\]/g, '\\w').replace(/^\[\^?\]/, '[\\]');
  if (/^\(\?[imsU-]+\)$/.test(token)) return '';
  if (/^\(\?(P?<\w+>|[imsU-]*:)$/.test(token)) return '(';
  if (token.startsWith('(?'))
    throw new InvalidValue("uses a lookaround or a group that ClickHouse's RE2 lacks. Remove it.");
  if (/^\\[1-9ceghiklmoquyE-ORTUVXYZ]/.test(token)) {
    throw new InvalidValue(`uses ${token}, a backreference or escape that ClickHouse's RE2 lacks. Remove it.`);
  }
  if (token.match(/\d+/g)?.some((count) => Number(count) > 1000)) {
    throw new InvalidValue("repeats more than 1000 times, the most that ClickHouse's RE2 allows. Use + or *.");
  }
  return token;
}

export const re2Pattern = scalar({ 'x-kind': 'regular expression', type: 'string' }, (input) => {
  const pattern = oneLine(input);
  if (pattern.length > 10_000) throw new InvalidValue('is longer than 10000 characters. Shorten it.');
  const translated = pattern.replace(TOKEN, asJavaScript);
  try {
    RegExp(translated);
  } catch {
    throw new InvalidValue('is not a valid regular expression. Check its brackets, and write "anything" as .* not *.');
  }
  return pattern;
});
