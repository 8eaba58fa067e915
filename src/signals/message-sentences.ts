import { memoize } from '../memoize.js';
import { MESSAGE_RULES } from './message-rules.js';

// Turns the sentences of message-rules.ts into patterns, and finds the one that stands at a place in a message.

const PLAIN_NAME = String.raw`(?:\x60[^\x60\n]*\x60|\.?[\p{L}\p{N}_$][\p{L}\p{N}_$-]*)`;
const DOTTED_NAME = String.raw`${PLAIN_NAME}(?:\.${PLAIN_NAME})*(?: \([0-9a-f-]{36}\))?`;
/** A name as messages print it: with its database, in any of the quotes, and a table with its UUID. */
export const PRINTED_NAME = `(?:'${DOTTED_NAME}'|${DOTTED_NAME})`;
const HOST_NAME = String.raw`(?:\[[\da-fA-F:.]+\]|[\w-]+(?:\.[\w-]+)*)`;
export const HOST = String.raw`${HOST_NAME}(?::\d+)?`;
export const AMOUNT = String.raw`-?\d+(?:\.\d+)?(?: (?:[KMGTP]iB|B|thousand|million|billion|trillion)\b)?`;
/** What the server adds to a message as the error travels up. A value at the end of a sentence runs until one of these. */
const ADDITION = String.raw`(?=\.?(?:: [wW]hile |: \((?:at row|while|in file)|: Cannot parse \w+ from |: In scope |\. \([A-Z_]+\)|$))`;

const SLOTS = {
  name: PRINTED_NAME,
  word: PRINTED_NAME,
  names: String.raw`\[?${PRINTED_NAME}(?:, ?${PRINTED_NAME})*\]?`,
  grant: String.raw`[A-Z][A-Za-z ,]*(?:\([\w, \x60.]*\))?[a-z ]* ON [\w.*\x60-]*[\w*\x60]`,
  host: HOST,
  address: String.raw`${HOST_NAME}:\d+`,
  path: String.raw`(?:/[\w.{}%-]*[\w}])+/?`,
  n: AMOUNT,
  time: String.raw`\d{4}-\d\d-\d\d \d\d:\d\d:\d\d`,
  url: String.raw`\w+://\S*?(?=\.? |\)|$)`,
  syntax: String.raw`[\w ,.'|()\[\]*=<>/-]+?(?=\. \(SYNTAX_ERROR\)|: |$)`,
  value: '[^]*?',
  text: '[^]{0,300}?',
};

export type Slot = keyof typeof SLOTS;

interface Sentence {
  codes: number[] | 'any';
  pattern: RegExp;
  slots: Slot[];
}

const escaped = (text: string) => text.replace(/[\\^$.*+?()[\]{}/]/g, '\\$&');

function compile(sentence: string, codes: Sentence['codes']): Sentence {
  const slots: Slot[] = [];
  const source = sentence.replace(/\{([^}]*)\}|[^{]+/g, (piece, inside?: string) => {
    if (inside === undefined) return escaped(piece);
    if (inside.includes('|')) return `(?:${escaped(inside)})`;
    slots.push(inside as Slot);
    return `(${SLOTS[inside as Slot]})`;
  });
  const end = sentence.endsWith('{value}') ? ADDITION : String.raw`(?!(?<=\w)\w)`;
  return { codes, slots, pattern: new RegExp(source + end, 'duy') };
}

let compiled: Sentence[] | undefined;

const allSentences = () =>
  (compiled ??= MESSAGE_RULES.flatMap(({ codes, sentences }) => sentences.map((each) => compile(each, codes))));

/** `joined` is error codes with commas between them. */
const sentencesOfCodes = memoize((joined) => {
  const found = joined === '' ? [] : joined.split(',').map(Number);
  return allSentences().filter(({ codes }) => codes === 'any' || codes.some((code) => found.includes(code)));
});

export interface Match {
  to: number;
  slots: { slot: Slot; from: number; to: number }[];
}

/** An exception that is quoted without its code is held against the sentences of every code. */
export function sentenceFinder(message: string): (at: number) => Match | undefined {
  const codes = message.match(/(?<=Code: )\d+/g)?.join() ?? '';
  const sentences = codes === '' && message.includes('Exception') ? allSentences() : sentencesOfCodes(codes);
  return (at) => {
    for (const { pattern, slots } of sentences) {
      pattern.lastIndex = at;
      const indices = pattern.exec(message)?.indices;
      if (!indices) continue;
      return {
        to: pattern.lastIndex,
        slots: slots.map((slot, i) => ({ slot, from: indices[i + 1]![0], to: indices[i + 1]![1] })),
      };
    }
    return undefined;
  };
}
