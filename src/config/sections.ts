import { z } from 'zod';
import { nearest } from './nearest.js';

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isBlank(value: unknown): boolean {
  return value === undefined || value === null || value === '';
}

export function withoutBlanks(value: unknown): unknown {
  return isMapping(value) ? Object.fromEntries(Object.entries(value).filter(([, item]) => !isBlank(item))) : value;
}

/** An object that refuses unknown keys and says which one was probably meant. */
export function keys<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const known = Object.keys(shape);
  const explainUnknown = (key: string) => {
    if (/^[\w-]+[:=]/.test(key)) return 'is not a key. Write a colon and a space between a key and its value.';
    const meant = nearest(key, known);
    if (meant) return `is not a known key. Did you mean \`${meant}\`?`;
    return `is not a known key here. Check its indentation, or use one of: ${known.join(', ')}.`;
  };
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? issue.keys.map(explainUnknown).join('\n')
        : `must hold \`key: value\` pairs, with keys such as \`${known[0]}\`.`,
  });
}

/** Lets a key with no value count as absent. */
export function section<Schema extends z.ZodType>(schema: Schema): z.ZodType<z.output<Schema>> {
  return z.preprocess(withoutBlanks, schema);
}

export interface RuleContext<Value> {
  /** The keys that are valid on their own. */
  valid: Partial<Value>;
  /** Whether a key is present, valid or not. */
  has: (key: keyof Value) => boolean;
  report: (key: keyof Value, message: string) => void;
}

export type Rule<Value> = (context: RuleContext<Value>) => void;

/** Checks across the keys of an object. They run even when some keys are invalid, so one run shows every problem. */
export function rules<Value extends object>(...checks: Rule<NoInfer<Value>>[]): z.core.$ZodCheck<Value> {
  return z.superRefine<Value>(
    (value, context) => {
      const failed = new Set(context.issues.map((issue) => issue.path?.[0]));
      const rule: RuleContext<Value> = {
        valid: Object.fromEntries(Object.entries(value).filter(([key]) => !failed.has(key))) as Partial<Value>,
        has: (key) => failed.has(key) || value[key] !== undefined,
        report: (key, message) => context.addIssue({ code: 'custom', path: [key], message }),
      };
      for (const check of checks) check(rule);
    },
    { when: ({ value }) => isMapping(value) },
  );
}
