import { z } from 'zod';
import { nearest } from './nearest.js';
import { InvalidValue } from './problems.js';
import { isBlank, isMapping } from './sections.js';

export type Field<Value> = z.ZodType<Value, unknown>;

/** JSON Schema for what a field accepts. `x-kind` is its type in the reference page. */
export type Accepts = { 'x-kind': string } & Record<string, unknown>;

export const TEXTUAL = ['string', 'number'];
const REFERENCE = { type: 'string', pattern: '\\$\\{' };

/** A value read from its text, so that `5`, `"5"` and `${FIVE}` are the same. `read` throws `InvalidValue`. */
export function scalar<Value>(accepts: Accepts, read: (text: string) => Value): Field<Value> {
  return z
    .unknown()
    .transform((input, context) => {
      try {
        return read(textOf(input));
      } catch (error) {
        if (!(error instanceof InvalidValue)) throw error;
        context.addIssue({ code: 'custom', message: error.message });
        return z.NEVER;
      }
    })
    .meta(accepts);
}

function textOf(input: unknown): string {
  if (isBlank(input)) throw new InvalidValue('is required. Give it a value.');
  if (typeof input !== 'object') return String(input);
  throw new InvalidValue('must be a single value. Check the indentation, and quote a value that starts with [ or {.');
}

export function oneLine(input: string): string {
  const line = input.trim();
  if (line === '') throw new InvalidValue('is only white space. Give it a value.');
  if (/\p{Cc}/u.test(line)) throw new InvalidValue('holds a line break or another control character. Remove it.');
  return line;
}

export const text = scalar({ 'x-kind': 'text', type: TEXTUAL }, oneLine);

export function textMatching(pattern: RegExp, otherwise: string): Field<string> {
  return scalar({ 'x-kind': 'text', type: TEXTUAL }, (input) => {
    if (!pattern.test(input.trim())) throw new InvalidValue(otherwise);
    return input.trim();
  });
}

export const flag = scalar({ 'x-kind': 'boolean', type: ['boolean', 'string'] }, (input) => {
  if (/^(true|yes|y|on|1)$/i.test(input.trim())) return true;
  if (/^(false|no|n|off|0)$/i.test(input.trim())) return false;
  throw new InvalidValue('must be true or false (or yes, no, on, off).');
});

export function integer(minimum: number, maximum = Number.MAX_SAFE_INTEGER): Field<number> {
  const range = maximum === Number.MAX_SAFE_INTEGER ? `${minimum} or more` : `${minimum} to ${maximum}`;
  return scalar({ 'x-kind': range, type: ['integer', 'string'], minimum, maximum }, (input) => {
    // `5.000` and `5,000` are five to some people and five thousand to others.
    const plain = /^\+?\d+(_\d+)*(\.0)?(e\+?\d+)?$/i.test(input.trim());
    const value = Number(input.replaceAll('_', ''));
    if (plain && value >= minimum && value <= maximum) return value;
    throw new InvalidValue(`must be a whole number, ${range}, written without separators.`);
  });
}

export const fraction = scalar({ 'x-kind': '0 to 1', type: ['number', 'string'], minimum: 0, maximum: 1 }, (input) => {
  const [, digits, percent] = /^\+?([\d.]+(?:e[-+]?\d+)?)\s*(%?)$/i.exec(input.trim()) ?? [];
  const value = Number(digits) / (percent ? 100 : 1);
  if (value <= 1) return value;
  throw new InvalidValue('must be a number from 0 to 1, such as 0.25.');
});

/** One of `values`, in any case. */
export function choice<const Value extends string>(
  values: readonly Value[],
  synonyms: Record<string, NoInfer<Value>> = {},
): Field<Value> {
  const spellings = new Map([...values.map((value) => [value, value] as const), ...Object.entries(synonyms)]);
  const accepts = {
    'x-kind': values.map((value) => `\`${value}\``).join(', '),
    anyOf: [{ enum: [...spellings.keys()] }, REFERENCE],
  };
  return scalar(accepts, (input) => {
    const value = spellings.get(input.trim().toLowerCase());
    if (value !== undefined) return value;
    throw new InvalidValue(explainChoice(input, values));
  });
}

export function explainChoice(input: string, values: readonly string[]): string {
  const meant = nearest(input, values);
  return `must be one of: ${values.join(', ')}.${meant ? ` Did you mean \`${meant}\`?` : ''}`;
}

/** A list without repeats. Text is split at commas, so that one variable can hold a whole list. */
export function list<Value>(item: Field<Value>, { least = 0, most = Infinity } = {}): Field<Value[]> {
  const toItems = (input: unknown) => {
    if (isMapping(input)) return input;
    const items: unknown[] = Array.isArray(input) ? input : String(input).split(',');
    return [...new Set(items.map((entry) => (typeof entry === 'string' ? entry.trim() : entry)))].filter(
      (entry) => !isBlank(entry),
    );
  };
  const items = z
    .array(item, { error: 'must be a list, such as [a, b].' })
    .refine((values) => values.length >= least, `needs at least ${least} item. Leave the key out for the default.`)
    .refine((values) => values.length <= most, `may have at most ${most} items. Remove some.`)
    .overwrite((values) => [...new Set(values)]);
  return z.preprocess(toItems, items).meta({ type: ['array', 'string'] });
}

/** Names of the user's choosing, each with a text. `faultOf` explains what is wrong with a pair. */
export function pairs(
  faultOf: (name: string, value: string) => string | undefined = () => undefined,
): Field<Record<string, string>> {
  return z
    .unknown()
    .transform((input, context) => {
      if (!isMapping(input)) {
        context.addIssue({ code: 'custom', message: 'must hold `name: value` pairs, not a list or a single value.' });
        return z.NEVER;
      }
      const entries = Object.entries(input).filter(([, value]) => !isBlank(value));
      for (const [name, value] of entries) {
        const message =
          typeof value === 'object'
            ? 'must be a single value. Write a nested name with dots, as in `a.b: value`.'
            : faultOf(name, String(value).trim());
        if (message) context.addIssue({ code: 'custom', path: [name], message });
      }
      return Object.fromEntries(entries.map(([name, value]) => [name, String(value).trim()]));
    })
    .meta({ 'x-kind': 'map', type: 'object', additionalProperties: { type: [...TEXTUAL, 'boolean', 'null'] } });
}

export const enabled = flag.prefault(true).describe('Whether to read it.');
export const names = list(text).prefault([]);
