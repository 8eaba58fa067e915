import { maskInAnyDialect } from './dialects.js';
import { EXCEPTION_START, maskProse } from './mask-prose.js';
import { maskSql } from './mask-sql.js';
import { lineUp, type MessageFormat, type Segment } from './message-format.js';
import { Vocabulary, type Known } from './vocabulary.js';

// Takes an exception or a log line apart into its statement, its stack trace and its prose, and masks each.

export interface MessageContext extends Known {
  format?: MessageFormat | undefined;
  /** The message comes from a query, so any argument in it may be a value. */
  fromQuery?: boolean | undefined;
  /** The message comes from a merge or a mutation, whose numbers may be literals too. */
  fromTask?: boolean | undefined;
  /** Drop the statement that the message quotes, and not just its literals. */
  withoutQuery?: boolean | undefined;
}

const QUERY_LINE = /^(\(from \S+?(?:, user: [^)]*)?(?:, [^)]*)?\))([^]*?)( \(stage: \w+\))?$/;
const QUERY_IN_EXCEPTION = /( \(from \S+?\))?(?: \(comment: [^]*?)?( \(query \d+, line \d+\))? \(in query: ([^]*)$/;
const QUERY_IN_SCOPE =
  /(\b[Ii]n scope|\bIn query|[Ww]hile processing(?: query)?:?|failed at position \d+) [^]*?(?=\. \([A-Z_]+\)|$)/g;
const SQL_IN_CAPITALS = /\b(?:SELECT|INSERT INTO|ALTER TABLE|CREATE \w+|DELETE (?:FROM|WHERE)|UPDATE \S+ (?:=|SET))\s/;
/** In lower case these words are also the server's English, so they count only after a colon, a bracket or the word `query`. */
const SQL_IN_ANY_CASE =
  /(?<=(?:[:(]|\bquery) ?)(?:select\s|with\s+\S+\s+as\s|insert\s+into\s|(?:alter|create|optimize)\s+(?:table|view|or)\s|delete\s+from\s|update\s+\S+\s+set\s)|(?<=\b(?:query|statement|command): )/i;
/** A crashing server quotes the running statement, and goes on after it. */
const CRASH = /^([^]*?\(query_id: [^]*?\) \(query: )([^]*?)(\) Received signal [\w ]+ \(\d+\))?$/;

function statementAt(text: string): number {
  const starts = [text.search(SQL_IN_CAPITALS), text.search(SQL_IN_ANY_CASE)].filter((at) => at >= 0);
  return Math.min(text.length, ...starts);
}

export const quotesStatement = (line: string): boolean => statementAt(line) < line.length;

/** A statement that is not known to be the query's own may be in any language. */
const maskStatement = (sql: string, { withoutQuery, syntax = 'unknown' }: MessageContext): string =>
  withoutQuery ? '?' : maskSql(sql, syntax);

/** A statement that a message quotes with no words to announce it. */
const STATEMENT_LEFT =
  /\b(?:SELECT [^]*? FROM|INSERT INTO|ALTER TABLE|CREATE TABLE) [^]*?(?=: Code: |\. \([A-Z_]+\)|$)/g;

const STACK_TRACE =
  /(?:[,.] Stack trace(?: \([^)]*\))?:)? ?\n\n(?=0\.)(?:\d+\.(?:\d+\. inlined from [^\n]*| [^\n]* @ 0x[^\n]*| [^\n']*$)\n?)+/g;
/** A frame of `?` names no function, and tells the reader nothing. */
const NAMED_FRAME = /^\d+\. (?!\? @)[^'\n]* @ 0x[0-9a-f]+(?: in \S+)?$/gm;
/** The step of a query plan that failed. It nests quotes, and all that is useful in it is the function's name. */
const FAILED_STEP =
  /while executing (?:'FUNCTION (\w+)\([^]*? : \d+'|function (\w+) on arguments [^]*?(?=\. \([A-Z_]+\)|$))/g;
/** throwIf's message is the user's text, under code 395 or under a code of the user's choice. */
const THROWN_TEXT = [
  /(Code: 395\. DB::Exception: (?:Received from \S+ DB::Exception: )*)[^]*?(?=: while executing function throwIf|\. \(FUNCTION_THROW_IF|$)/g,
  /(DB::Exception: )(?:(?!DB::Exception: )[^])*?(?=: while executing function throwIf)/g,
];

/** Each of the three kinds of noise above has one of these, and most arguments of a message have none. */
const MAY_HAVE_NOISE = /\n\n|while executing |DB::Exception: /;

function withoutNoise(text: string): string {
  if (!MAY_HAVE_NOISE.test(text)) return text;
  const plain = text.replace(STACK_TRACE, '').replace(FAILED_STEP, 'while executing function $1$2');
  return THROWN_TEXT.reduce((rest, pattern) => rest.replace(pattern, '$1?'), plain);
}

function segmentsOf(text: string, { format, query = '' }: MessageContext): Segment[] {
  // A format string that the query holds is the user's own text, such as throwIf's.
  if (!format || query.includes(format.template)) return [];
  return lineUp(text, { ...format, values: format.values.map(withoutNoise) });
}

/** Whether `format` is that of the exception's message. */
export const fits = (exception: string, format: MessageFormat): boolean =>
  segmentsOf(withoutNoise(exception), { format }).length > 0;

export function maskException(exception: string, context: MessageContext = {}): string {
  const frames = exception.match(STACK_TRACE)?.[0].match(NAMED_FRAME) ?? [];
  const whole = exception.replace(STACK_TRACE, '');
  const quoted = QUERY_IN_EXCEPTION.exec(whole);
  const query = quoted?.[3]?.replace(/\)$/, '');
  const text = withoutNoise(whole.slice(0, quoted?.index));

  const syntax =
    context.syntax ?? (context.query === undefined ? 'unknown' : /Code: 62\./.test(text) ? 'unparsed' : 'sql');
  const words = new Vocabulary({
    ...context,
    // With `implicit_select`, rows that were sent as a statement are read as a list of columns.
    withoutNames: context.withoutNames || (context.queryUnknown && text.includes('does not have the FROM clause')),
    query: context.query ?? query,
    syntax: context.withoutNames ? 'opaque' : syntax,
  });
  // What the server says before the exception is its own, up to any statement that it quotes.
  const strictFrom = context.queryUnknown ? 0 : Math.max(0, Math.min(text.search(EXCEPTION_START), statementAt(text)));
  const segments = segmentsOf(text, context);
  const prose = maskProse(text, words, { segments, strictFrom, masksNumbers: true });
  const trace = frames.length > 0 ? `\n\n${frames.join('\n')}` : '';
  if (context.withoutQuery) return prose.replace(QUERY_IN_SCOPE, '$1 ?').replace(STATEMENT_LEFT, '?') + trace;
  return prose + (query === undefined ? '' : `${quoted?.[1] ?? ''} (in query: ${maskSql(query, syntax)})`) + trace;
}

/** Masks a line of text_log. */
export function maskLogLine(message: string, context: MessageContext = {}): string {
  const line = QUERY_LINE.exec(message);
  if (line) {
    // A log_comment is free text, so where it ends and the query begins is known only from the query itself.
    const statement = line[2]!.startsWith(' (comment: ')
      ? (context.query ?? '?')
      : line[2]!.replace(/^ \(query \d+, line \d+\)/, '');
    return `${context.withoutNames ? '(from ?)' : line[1]} ${maskStatement(statement, context)}${line[3] ?? ''}`;
  }
  const crash = CRASH.exec(message);
  if (crash) return crash[1]! + maskStatement(crash[2]!, context) + (crash[3] ?? '');
  // The line after it has that statement's settings, whose numbers may be values too.
  if (message.startsWith('Changed settings: ')) return `Changed settings: ${maskInAnyDialect(message.slice(18))}`;
  // The URL of an HTTP request holds its parameters, and may hold the whole query.
  if (message.startsWith('Request URI: ')) return message.replace(/\?[^]*/, '?');
  if (EXCEPTION_START.test(message)) return maskException(message, context);

  const text = message.slice(0, statementAt(message));
  const statement = text === message ? '' : maskStatement(message.slice(text.length), context);
  const words = new Vocabulary(context);
  const segments = segmentsOf(text, context);
  const masksNumbers = Boolean(context.fromQuery || context.fromTask);
  const strictFrom = context.queryUnknown || (context.fromQuery && segments.length > 0) ? 0 : Infinity;
  return maskProse(text, words, { segments, strictFrom, masksNumbers }) + statement;
}
