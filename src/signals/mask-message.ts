import { maskSql } from './mask-sql.js';
import { MESSAGE_WORDS } from './message-words.js';
import { replaceTokens } from './sql-tokens.js';

// A server message can repeat a literal without its quotes (a path, throwIf's text, a row of an INSERT), so masking
// what looks like a literal is not enough. In an exception a word stays only if something vouches for it.

export interface MessageContext {
  /** The unmasked query that the message is about. */
  query?: string | undefined;
  /** Whether that query parsed. */
  parsed?: boolean | undefined;
  /** The server's format string for the message, which is its own text and none of the user's. */
  template?: string | undefined;
  /** The message comes from a query, so any number in it may be a literal. */
  fromQuery?: boolean | undefined;
  /** Drop the statement that the message quotes, and not just its literals. */
  withoutQuery?: boolean | undefined;
}

const EXCEPTION_START = /Code: \d+[.,] |\b(?:DB|Poco|std)::\w*(?:[Ee]xception|error)\b/;
const QUERY_LINE = /^(\(from \S+?(?:, user: [^)]*)?(?:, [^)]*)?\))([^]*?)( \(stage: \w+\))?$/;
const QUERY_IN_EXCEPTION = /( \(from \S+?\))?(?: \(comment: [^]*?)?( \(query \d+, line \d+\))? \(in query: ([^]*)$/;
const QUERY_IN_SCOPE =
  /(\b[Ii]n scope|[Ww]hile processing(?: query)?:?|failed at position \d+) [^]*?(?=\. \([A-Z_]+\)|$)/;
const STACK_TRACE = /(?:, Stack trace \([^)]*\):)? ?\n\n(?:\d+\. [^\n]*(?:\n|$))+[^]*$/;
const STACK_FRAME = /^\d+\. [^'\n]* @ 0x[0-9a-f]+(?: in \S+)?$/gm;
const USER_WRITTEN = /(Code: 395\. DB::Exception: )[^]*?(?=: while executing '|: In scope |\. \(FUNCTION_THROW_IF|$)/g;
/** The step of a query plan that failed. It nests quotes, and all that is useful in it is the function's name. */
const FAILED_ACTION = /while executing 'FUNCTION (\w+)\([^]*? : \d+'/g;
/** Only the scheme and the host of a URL may stay. */
const URL_PARTS = /(:\/\/)(?:[^\s/'"]*@)?([^\s/?#'"]*)[^\s'"]*/g;
const SQL_STATEMENT =
  /\b(?:SELECT|INSERT INTO|ALTER TABLE|CREATE \w+|DELETE (?:FROM|WHERE)|UPDATE \S+ (?:=|SET))\s[^]*$/;

/** Text that only the server writes. */
const SERVER_TEXT = String.raw`Code: \d+|errno: \d+|\(version \d[\w.]*(?: \(official build\))?\)|(?<=\. )\([A-Z][A-Z0-9_]+\)|\b(?:DB|Poco|std)::\w+|\b(?:position|at row) \d+|\(line \d+, col \d+\)|\b\d+(?:\.\d+)? (?:[KMGT]iB|B|ms|seconds|sec)\b`;
const QUOTED = String.raw`(?<![\p{L}\p{N}_])'(?:[^'\\]+|\\[^]?|''|'(?=\p{L}))*(?:'|$)|"(?:[^"\\]+|\\[^]?)*(?:"|$)|\$(?<tag>\w*)\$[^]*?(?:\$\k<tag>\$|$)`;
const WORD = String.raw`[\p{L}\p{N}\p{M}\p{So}_]+(?:'(?:t|s)\b)?`;
const TOKEN = new RegExp(`(${SERVER_TEXT})|(${QUOTED})|(\`[^\`\\n]*\`)|${WORD}(?:\\.${WORD})*`, 'gu');
const WORDS = new RegExp(WORD, 'gu');

const TYPE_NAME =
  /^(?:(?:U?Int|Float|Decimal|Enum|IPv|DateTime|Date)\d*|FixedString|to[A-Z]\w+Or(?:Zero|Null)|LowCardinality|UUID|Bool|Map|JSON|\w+(?:Transform|InputFormat|Source|Sink))$/;
const BEFORE_A_NAME =
  /\b(?:table|database|column|columns:|function|identifier|setting|part|dictionary|view|cluster|engine|mutation|ON) $/i;

const wordsOf = (text: string | undefined) => new Set(text?.match(WORDS));

interface Vocabulary {
  query: string;
  /** Of the query, outside its literals. */
  names: Set<string>;
  /** Those, and the template's. */
  vouched: Set<string>;
  /** Inside the query's literals and comments. */
  secret: Set<string>;
}

function vocabularyOf({ query = '', parsed, template }: MessageContext): Vocabulary {
  const names = wordsOf(maskSql(query, parsed));
  const vouched = new Set([...names, ...wordsOf(template)]);
  let unescaped = '';
  replaceTokens(query, (_kind, token) => ((unescaped += ` ${token.replace(/\\./g, ' ')}`), ''));
  return {
    query,
    names,
    vouched,
    secret: new Set([...wordsOf(query + unescaped)].filter((word) => !vouched.has(word))),
  };
}

function maskProse(
  text: string,
  { query, names, vouched, secret }: Vocabulary,
  rules: { strict: boolean; numbers: boolean },
): string {
  if (text === '') return text;
  const masked = text
    .replace(URL_PARTS, '$1$2/?')
    .replace(TOKEN, (token: string, server?: string, quoted?: string, _tag?: string, backticked?: string, at = 0) => {
      if (server) return secret.has(/\w+/.exec(token)![0]) && token.startsWith('(') ? '?' : token;
      const words = quoted || backticked ? (token.match(WORDS) ?? []) : token.split('.');
      const named = () => backticked !== undefined || BEFORE_A_NAME.test(text.slice(Math.max(0, at - 12), at));
      // Older servers put a name in single quotes.
      if (quoted)
        return /^'[\w.]+'$/.test(token) && !query.includes(token) && words.every((word) => names.has(word))
          ? token
          : '?';
      if (/^\d/.test(token)) return rules.numbers ? '?' : token;
      const stays = (word: string) =>
        vouched.has(word) ||
        (!secret.has(word) &&
          (!rules.strict || MESSAGE_WORDS.has(word.toLowerCase()) || TYPE_NAME.test(word) || named()));
      // A short common word in running text stays even if a literal also holds it, or `'it is'` would riddle the message.
      const filler =
        token.length < 4 && MESSAGE_WORDS.has(token) && text[at - 1] === ' ' && text[at + token.length] === ' ';
      return filler || words.every(stays) ? token : '?';
    });
  return masked.replace(/\?(?:[ /@:.-]*\?)+/g, '?');
}

export function maskException(exception: string, context: MessageContext = {}): string {
  const stackAt = exception.search(STACK_TRACE);
  const frames = stackAt < 0 ? [] : (exception.slice(stackAt).match(STACK_FRAME) ?? []);
  let text = stackAt < 0 ? exception : exception.slice(0, stackAt);

  const parsed = context.parsed ?? !/Code: 62\./.test(text);
  const quotedQuery = QUERY_IN_EXCEPTION.exec(text);
  const query = quotedQuery?.[3]?.replace(/\)$/, '');
  if (quotedQuery) text = text.slice(0, quotedQuery.index);
  if (context.withoutQuery) text = text.replace(QUERY_IN_SCOPE, '$1 ?');

  // throwIf puts the user's text in the place of the format string too.
  const template = /Code: 395\./.test(text) ? undefined : context.template;
  const vocabulary = vocabularyOf({ query: context.query ?? query, parsed, template });
  const start = Math.max(0, text.search(EXCEPTION_START));
  const strict = EXCEPTION_START.test(text) || context.template !== undefined;
  return [
    maskProse(text.slice(0, start), vocabulary, { strict: false, numbers: true }),
    maskProse(
      text.slice(start).replace(USER_WRITTEN, '$1?').replace(FAILED_ACTION, 'while executing function $1'),
      vocabulary,
      { strict, numbers: true },
    ),
    query === undefined || context.withoutQuery
      ? ''
      : `${quotedQuery?.[1] ?? ''} (in query: ${maskSql(query, parsed)})`,
    frames.length > 0 ? `\n\n${frames.join('\n')}` : '',
  ].join('');
}

/** Masks a line of text_log. */
export function maskLogLine(message: string, context: MessageContext = {}): string {
  const line = QUERY_LINE.exec(message);
  if (line) {
    // A log_comment is free text, so where it ends and the query begins is known only from the query itself.
    const statement = line[2]!.startsWith(' (comment: ')
      ? (context.query ?? '?')
      : line[2]!.replace(/^ \(query \d+, line \d+\)/, '');
    return `${line[1]} ${context.withoutQuery ? '?' : maskSql(statement, context.parsed ?? false)}${line[3] ?? ''}`;
  }
  // The URL of an HTTP request holds its parameters, and may hold the whole query.
  if (message.startsWith('Request URI: ')) return message.replace(/\?[^]*/, '?');
  if (EXCEPTION_START.test(message)) return maskException(message, context);
  const statementAt = message.search(SQL_STATEMENT);
  const prose = statementAt < 0 ? message : message.slice(0, statementAt);
  const statement = statementAt < 0 ? '' : context.withoutQuery ? '?' : maskSql(message.slice(statementAt));
  return maskProse(prose, vocabularyOf(context), { strict: false, numbers: context.fromQuery ?? false }) + statement;
}
