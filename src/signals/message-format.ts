import { memoize } from '../memoize.js';

// text_log keeps each message's format string and its first ten arguments. The format string is the server's own text,
// so lining a message up with it shows exactly which parts could be a user's.

export interface MessageFormat {
  /** Such as `Too many parts ({}) in table '{}'`. */
  template: string;
  values: readonly string[];
}

/** A stretch of a message. */
export interface Segment {
  from: number;
  to: number;
  /** Set for an argument: the fixed text on each side of it. */
  between?: { before: string; after: string };
}

/** A format with less text than this, such as `{}: {}`, says nothing about its message. */
const MIN_FIXED_LETTERS = 4;
const NUMBER = /[-+\d][\w.]*(?: [KMGTP]?i?B\b)?/y;

function fixedTexts(template: string): string[] {
  const texts = [''];
  for (const [piece] of template.matchAll(/\{\{|\}\}|\{[^{}]*\}|[^{}]+|[{}]/g)) {
    if (piece === '{{' || piece === '}}') texts[texts.length - 1] += piece[0]!;
    else if (piece.length > 1 && piece[0] === '{') texts.push('');
    else texts[texts.length - 1] += piece;
  }
  // The server drops a final full stop when it adds to a message.
  texts.push(texts.pop()!.replace(/\.\s*$/, ''));
  return texts;
}

/** A format's fixed texts, or none if they are too short to tell anything. */
const tellingTexts = memoize((template): readonly string[] => {
  const texts = fixedTexts(template);
  return (texts.join('').match(/\p{L}/gu)?.length ?? 0) < MIN_FIXED_LETTERS ? [] : texts;
});

function segmentsAt(
  message: string,
  start: number,
  texts: readonly string[],
  values: readonly string[],
): Segment[] | undefined {
  const segments: Segment[] = [];
  let at = start;
  for (const [i, text] of texts.entries()) {
    if (!message.startsWith(text.slice(0, message.length - at), at)) {
      // The blank lines before a stack trace have been removed with the trace.
      const ending = text.trimEnd();
      if (!text.endsWith('\n') || !message.startsWith(ending, at)) return undefined;
      segments.push({ from: at, to: at + ending.length });
      break;
    }
    segments.push({ from: at, to: (at = Math.min(message.length, at + text.length)) });
    const after = texts[i + 1];
    if (after === undefined || at === message.length) break;
    const value = (values[i] ?? '').slice(0, message.length - at);
    const end = at + value.length;
    let length = value.length;
    // A number may be printed with another precision than its argument has.
    if (!message.startsWith(value, at) || !message.startsWith(after.trimEnd().slice(0, message.length - end), end)) {
      NUMBER.lastIndex = at;
      const number = NUMBER.exec(message)?.[0];
      if (number === undefined) return undefined;
      length = number.replace(/\.$/, '').length;
    }
    segments.push({ from: at, to: (at += length), between: { before: text, after } });
  }
  return segments.filter(({ from, to }) => from < to);
}

/** The fixed texts and the arguments of `format` in `message`, in order. None, if the two do not fit. */
export function lineUp(message: string, { template, values }: MessageFormat): Segment[] {
  const texts = tellingTexts(template);
  if (texts.length === 0) return [];
  for (const { 0: opening, index } of message.matchAll(/^|Exception: /g)) {
    const segments = segmentsAt(message, index + opening.length, texts, values);
    if (segments) return segments;
  }
  return [];
}
