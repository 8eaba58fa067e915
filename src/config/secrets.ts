import { keepSecret } from '../redact.js';
import { scalar, TEXTUAL } from './fields.js';
import { pathField } from './paths.js';
import { InvalidValue } from './problems.js';
import type { Rule } from './sections.js';
import { readTextFile } from './text-file.js';

const SECRET = { 'x-kind': 'secret', type: TEXTUAL };

/** A password may begin or end with a space, so only the line break that `echo` and editors add is dropped. */
function readPassword(text: string): string {
  const password = text.slice(0, text.search(/[\r\n]|$/));
  if (text.slice(password.length).trim() !== '') throw new InvalidValue('has several lines. Keep only the secret.');
  if (password.includes('\uFFFD')) throw new InvalidValue('is not UTF-8 text. Save it as UTF-8.');
  keepSecret(password);
  return password;
}

function readToken(text: string): string {
  const token = readPassword(text.trim());
  if (token === '') throw new InvalidValue('is empty. Put the secret in it.');
  if (/[^\x20-\x7e]/.test(token)) throw new InvalidValue('holds a character that is not plain ASCII. Copy it again.');
  return token;
}

export const password = scalar(SECRET, readPassword);
export const token = scalar(SECRET, readToken);

/** These two give the content of the file, not its path. */
export const passwordFile = pathField((path) => readPassword(readTextFile(path)));
export const tokenFile = pathField((path) => readToken(readTextFile(path)));

export function oneFormOf<Key extends string>(
  key: Key,
  { required }: { required: boolean },
): Rule<Partial<Record<Key | `${Key}_file`, string>>> {
  return ({ has, report }) => {
    const fileKey = `${key}_file` as const;
    if (has(key) && has(fileKey)) report(fileKey, `cannot be used together with \`${key}\`. Remove one of them.`);
    if (required && !has(key) && !has(fileKey)) report(key, `is required. Set it, or \`${fileKey}\`.`);
  };
}
