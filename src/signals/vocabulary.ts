import type { Syntax } from './dialects.js';
import { maskSql } from './mask-sql.js';
import { MESSAGE_WORDS } from './message-words.js';
import { replaceTokens } from './sql-tokens.js';

export const WORD = String.raw`[\p{L}\p{N}\p{M}\p{So}_]+(?:'(?:t|s)\b)?`;
const WORDS = new RegExp(WORD, 'gu');
const SERVER_WORD = /^(?:to[A-Z]\w+Or(?:Zero|Null)|[A-Z]\w+(?:Transform|InputFormat|Source|Sink)|__table\d+)$/;
/** A shorter number is too often both a count and, by chance, one of the query's literals. */
const MIN_TELLING_DIGITS = 3;

export const wordsOf = (text: string): string[] => text.match(WORDS) ?? [];

/** What is known about the words that a message may hold. */
export interface Known {
  /** The unmasked query that the message is about. */
  query?: string | undefined;
  syntax?: Syntax | undefined;
  /** The message is about a query whose row was not found, so any word or number in it may be from a literal. */
  queryUnknown?: boolean | undefined;
  /** A filter may apply to that query, so the names in the message must not leave either. */
  withoutNames?: boolean | undefined;
  /** The names of the tables that the message's row lists. */
  tables?: string | undefined;
  /** The server's settings, functions, types, formats and engines. */
  serverNames?: ReadonlySet<string> | undefined;
}

interface QueryWords {
  names: ReadonlySet<string>;
  secrets: ReadonlySet<string>;
  numbers: readonly string[];
}

function wordsOfQuery({ query = '', syntax, tables = '' }: Known): QueryWords {
  const names = new Set(wordsOf(`${maskSql(query, syntax)} ${tables}`));
  let unescaped = '';
  replaceTokens(query, (_kind, token) => ((unescaped += ` ${token.replace(/\\./g, ' ')}`), ''));
  const secrets = new Set(wordsOf(query + unescaped).filter((word) => !names.has(word)));
  const numbers = [...secrets].filter((word) => word.length >= MIN_TELLING_DIGITS && /^\d+$/.test(word));
  return { names, secrets, numbers };
}

/** Says which words are names, and which came from a query's literals. */
export class Vocabulary {
  private found: QueryWords | undefined;

  constructor(readonly known: Known) {}

  /** Taking the query apart costs more than masking a log line, and many lines have no word that calls for it. */
  private get words(): QueryWords {
    return (this.found ??= wordsOfQuery(this.known));
  }

  /** It is in the query outside its literals, or names one of the query's tables. */
  isName(word: string): boolean {
    return this.words.names.has(word);
  }

  /** It is in the query, but only in a literal or a comment, or it is the subcolumn for a map's key that is. */
  isSecret(word: string): boolean {
    if (word.startsWith('key_') && !this.isName(word) && this.isSecret(word.slice('key_'.length))) return true;
    return this.isInQuery(word) && this.words.secrets.has(word);
  }

  /** Only the start is compared, because the server may have changed a literal's unit. */
  mayBeLiteral(number: string): boolean {
    const digits = number.replace(/^-/, '');
    if (digits.length < MIN_TELLING_DIGITS) return false;
    if (this.known.queryUnknown) return /^\d+$/.test(digits);
    if (!this.isInQuery(digits.slice(0, MIN_TELLING_DIGITS))) return false;
    return this.words.numbers.some((literal) => digits.startsWith(literal));
  }

  isInQuery(text: string): boolean {
    return this.known.query?.includes(text) ?? false;
  }

  /** Functions such as `age` and `user` are also plain words, which count only where the text calls them a function. */
  isServers(word: string, called: boolean): boolean {
    if (SERVER_WORD.test(word)) return true;
    return (this.known.serverNames?.has(word) ?? false) && (called || /.[A-Z_\d]/.test(word));
  }

  isCommon(word: string): boolean {
    return MESSAGE_WORDS.has(word.toLowerCase());
  }
}
