import { maskQuotedName, withoutMapKey } from './mask-sql.js';
import type { Segment } from './message-format.js';
import { AMOUNT, HOST, PRINTED_NAME, sentenceFinder, type Match, type Slot } from './message-sentences.js';
import { isKeyword, TYPE_NAME } from './sql-keywords.js';
import { WORD, wordsOf, type Vocabulary } from './vocabulary.js';

// A server message can repeat a value without its quotes (a path, a stored string, a row of an INSERT), so masking what
// looks like a literal is not enough. A word stays only if something vouches for it.

export const EXCEPTION_START = /Code: \d+[.,] |\b(?:DB|Poco|std|Coordination)::\w*(?:[Ee]xception|error)\b/;

const UUID = '[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}';
/** Text that only the server writes. A vendor's build has words of its own in its version. */
const SERVER_TEXT = [
  String.raw`(?:Code|errno): \d+|\(version \d[\w.+~-]*(?: \([\w .-]{1,40} build\))?\)|(?<=\. )\([A-Z][A-Z0-9_]+\)`,
  String.raw`\b(?:DB|Poco|std|Coordination)::\w+|\(line \d+, col \d+\)|\bmutation_\d+\.txt`,
  String.raw`\b(?:FixedString|Decimal\d*|DateTime64|Time64)\(\d{1,3}(?:, ?\d{1,2})?(?=[,)])`,
].join('|');
/** What the server calls a table or a part on disk. `lead` is the part of a path that a user's literal could also be. */
const STORAGE_NAME = [
  String.raw`(?<=\.[\w\x60-]+ )\(${UUID}\)|'[\w.\x60-]+ \(${UUID}\)'|\.inner_id\.${UUID}|${UUID}::[\w-]+_\d+`,
  String.raw`(?<=\b(?:[Tt]able|[Dd]atabase|[Dd]ictionary) (?:with |has )?(?:UUID|uuid)[ =:]{1,2})(?:${UUID}|'${UUID}')`,
  String.raw`(?<![\w./-])(?<lead>(?:\.?/[\w.-]+)*/)?store/[0-9a-f]{3}/${UUID}(?:/[\w.%-]*[\w%])*/?`,
  String.raw`(?<=\b[Pp]arts? )-?\w+(?:-+\w+)+(?:_\d+){3}\b`,
].join('|');
const QUOTED = String.raw`(?<![\p{L}\p{N}_])'(?:[^'\\]+|\\[^]?|''|'(?=\p{L}))*(?:'|$)|"(?:[^"\\]+|\\[^]?)*(?:"|$)|\$(?<tag>\w*)\$[^]*?(?:\$\k<tag>\$|$)`;
const TOKEN = new RegExp(
  String.raw`(?<server>${SERVER_TEXT})|(?<storage>${STORAGE_NAME})|(?<quoted>${QUOTED})|(?<backticked>\x60[^\x60\n]*\x60)|(?<url>\w+://[^\s'"]*)|${WORD}(?:\.${WORD})*|[^]`,
  'uy',
);

const OBJECTS =
  'table|database|column|function|identifier|setting|part|dictionary|view|cluster|engine|mutation|user|role|replica|disk|volume|policy|storage|projection|alias|codec|constraint|quota|profile|substitution';
const BEFORE_A_NAME = new RegExp(String.raw`\b(?:${OBJECTS})s?(?: name| with name)? [('\x60]?$`, 'i');
/** A query can name a type, a function, a setting or a column with a string, so without its text only these are known to be names. */
const BEFORE_A_SURE_NAME = /\b(?:table|database|identifier|dictionary|view|part|user|role):? [('`]?(?:[\w-]+\.)?$/i;
const AFTER_A_NAME = /^['`]? (?:setting|function|column|table|engine|configuration parameter)\b/;
const BEFORE_A_HOST = /\b(?:host|server|address|connect(?:ing|ed)? to):? [(['`]?$/i;
const BEFORE_A_VALUE = /(?:['"]|\b(?:value|string|element|key|literal|token|pattern|here|before|near|got):?) ?\(?$/i;
/** In the server's own background work these stand before its paths and its settings, and elsewhere before a user's. */
const BEFORE_A_LIKELY_VALUE = /(?:[`=]|\b(?:file|path):?) ?\(?$/i;
const BEFORE_A_COUNT =
  /\b(?:max(?:imum)?(?: is| of| size| depth)?|limit|(?:status |error )?code|status|port|position|line|row|version|attempt|try|argument|passed|should be|(?:more|less) than|size|FixedString):? ?\(?$/i;
const AFTER_A_COUNT =
  /^\)? (?:[KMGT]iB|B|bytes|ms|sec|seconds|(?:row|part|table|block|column|argument|replica|shard|mark|granule|range|thread|stream|mutation|attempt)s?|queries|tries)\b/;
const SENTENCE_START = /(?:^|[:.,] \(?|\n| \(|\))$/;
/** An argument that starts like this is a message of its own. */
const OWN_MESSAGE = /^(?:Code: \d+|DB::\w*Exception|[.,] [Mm]aybe you meant)/;
const PART_NAME = /^\w+_\d+_\d+_\d+$/;
/** With one of the usual partition ids, a part's name needs no word before it to be recognised. */
const USUAL_PART_NAME = /^(?:all|\d{6}|\d{8}|[\da-f]{32})(?:_\d+){3,4}$/;
const TIME_ZONE = /^'(?:UTC|[A-Z][a-z]+\/[A-Z][\w/+-]+)'$/;
/** The server was parsing an INSERT's rows, so a name that it does not know came from them. */
const READING_ROWS = /While executing (?:\w*InputFormat|Native)|\(at row \d+\)/;
/** Enough for the longest of the words that are sought beside a token. */
const NEARBY = 32;

const whole = (pattern: string) => new RegExp(`^(?:${pattern})$`, 'u');
const [IS_NAME, IS_HOST, IS_AMOUNT] = [whole(PRINTED_NAME), whole(HOST), whole(AMOUNT)];
const IS_STORAGE_NAME = whole(STORAGE_NAME);

const originOf = (url: string) => url.replace(/(:\/\/)(?:[^/]*@)?([^/?#]*)[^]*/, '$1$2/?');
const withMaskedExpressions = (names: string) =>
  names.includes('`') ? names.replace(/`[^`]*`/g, maskQuotedName) : withoutMapKey(names);

export interface ProseOptions {
  /** The parts of the message that its format string accounts for. */
  segments: readonly Segment[];
  /** From this index on, an unknown word is masked. Before it, only a word from the query's literals is. */
  strictFrom: number;
  /** Whether a number that is no count is masked before `strictFrom` too. */
  masksNumbers: boolean;
}

/** Masks one message, from left to right. */
class ProseMasker {
  private readonly sentenceAt: (at: number) => Match | undefined;
  private readonly readingRows: boolean;
  /** Without the arguments that are messages themselves, which are read like any other text. */
  private readonly segments: readonly Segment[];

  constructor(
    private readonly text: string,
    private readonly words: Vocabulary,
    private readonly options: ProseOptions,
  ) {
    this.sentenceAt = sentenceFinder(text);
    this.readingRows = READING_ROWS.test(text);
    this.segments = options.segments.filter(
      ({ from, to, between }) => !between || !OWN_MESSAGE.test(text.slice(from, to)),
    );
  }

  mask(): string {
    let masked = '';
    let afterSentence = -1;
    for (let at = 0; at < this.text.length;) {
      const segment = this.segmentAt(at);
      const insideArgument = segment?.between && at > segment.from;
      const mayStart = at === afterSentence || SENTENCE_START.test(this.text.slice(Math.max(0, at - 3), at));
      const match = mayStart && !insideArgument && !this.isValue(segment) ? this.sentenceAt(at) : undefined;
      // A sentence that the query holds is the user's, however much it looks like the server's.
      if (match && !this.words.isInQuery(this.text.slice(at, match.to))) {
        masked += this.sentence(at, match);
        at = afterSentence = match.to;
      } else {
        const [piece, to] = this.piece(at, this.text.length);
        masked += piece;
        at = to;
      }
    }
    return masked.replace(/\?(?:[ /@:.-]*\?)+/g, '?').replaceAll("'?'", '?');
  }

  private segmentAt(at: number): Segment | undefined {
    return this.segments.find(({ from, to }) => from <= at && at < to);
  }

  private isValue(segment: Segment | undefined): boolean {
    if (!segment?.between) return false;
    const { before } = segment.between;
    return (
      BEFORE_A_VALUE.test(before) || (segment.from >= this.options.strictFrom && BEFORE_A_LIKELY_VALUE.test(before))
    );
  }

  private sentence(from: number, { to, slots }: Match): string {
    let masked = '';
    let at = from;
    for (const slot of slots) {
      masked += this.text.slice(at, slot.from) + this.slot(slot.slot, slot.from, slot.to);
      at = slot.to;
    }
    return masked + this.text.slice(at, to);
  }

  private slot(slot: Slot, from: number, to: number): string {
    const content = this.text.slice(from, to);
    if (slot === 'value') return this.stretch(from, to, (at) => this.fixedText(at, to) ?? ['?', at + 1]);
    if (slot === 'text') return this.stretch(from, to, (at) => this.piece(at, to));
    if (slot === 'word') return this.checkedName(content, from) ?? '?';
    if (slot === 'n' || slot === 'time' || slot === 'syntax') return content;
    if (this.words.known.withoutNames) return this.words.isServers(content.replaceAll("'", ''), false) ? content : '?';
    if (slot === 'url') return originOf(content);
    const masked = withMaskedExpressions(content);
    return slot === 'names' && wordsOf(masked).some((word) => this.words.isSecret(word)) ? '?' : masked;
  }

  private stretch(from: number, to: number, next: (at: number) => [string, number]): string {
    let masked = '';
    for (let at = from; at < to;) {
      const [piece, end] = next(at);
      masked += piece;
      at = end;
    }
    return masked;
  }

  /** One word or sign at a time, because a sentence may start anywhere in it. */
  private fixedText(at: number, limit: number): [string, number] | undefined {
    const segment = this.segmentAt(at);
    if (!segment || segment.between) return undefined;
    const piece = /^\w+|[^]/.exec(this.text.slice(at, Math.min(limit, segment.to)))![0];
    return [piece, at + piece.length];
  }

  /** The masked form of what stands at `at`, and where that ends. */
  private piece(at: number, limit: number): [string, number] {
    const segment = this.segmentAt(at);
    if (!segment)
      return this.token(at, Math.min(limit, this.segments.find(({ from }) => from > at)?.from ?? limit), true);
    const to = Math.min(limit, segment.to);
    return this.fixedText(at, limit) ?? [this.argument(at, to, segment), to];
  }

  private argument(from: number, to: number, segment: Segment): string {
    const content = this.text.slice(from, to);
    const { before, after } = segment.between!;
    if (from === segment.from && to === segment.to) {
      const named = this.isNamed(segment) ? this.checkedName(content, from) : undefined;
      if (named) return named;
      const mayBeHost = !this.readingRows && !this.words.known.withoutNames;
      if (mayBeHost && BEFORE_A_HOST.test(before) && IS_HOST.test(content)) return content;
      if (IS_AMOUNT.test(content) && this.isCount(content, before, content.replace(/^\S+/, '') + after)) return content;
    }
    if (this.isValue(segment)) return IS_STORAGE_NAME.test(content) ? this.token(from, to, false)[0] : '?';
    const tokens = (common: boolean) => this.stretch(from, to, (at) => this.token(at, to, common));
    // Common words are the server's only if there is nothing else among them, and the query shows that they are not its own.
    return !this.words.known.queryUnknown && tokens(true) === content ? content : tokens(false);
  }

  /** Whether the fixed text says that an argument is a name. In `Table {}.{}`, it says so of both. */
  private isNamed(segment: Segment): boolean {
    const { before, after } = segment.between!;
    const previous = before === '.' ? this.segmentAt(segment.from - 2) : undefined;
    return BEFORE_A_NAME.test(before) || AFTER_A_NAME.test(after) || (!!previous?.between && this.isNamed(previous));
  }

  private checkedName(content: string, at: number): string | undefined {
    if (!IS_NAME.test(content) || /^'?[\d.-]+'?$/.test(content)) return undefined;
    const { queryUnknown, withoutNames } = this.words.known;
    if (withoutNames || (queryUnknown && !BEFORE_A_SURE_NAME.test(this.text.slice(Math.max(0, at - 2 * NEARBY), at))))
      return this.words.isServers(content, true) ? content : undefined;
    const masked = withMaskedExpressions(content);
    const doubtful = (word: string) => (this.readingRows ? !this.words.isName(word) : this.words.isSecret(word));
    return wordsOf(masked.replace(/ \([0-9a-f-]{36}\)/, '')).some(doubtful) ? undefined : masked;
  }

  private isCount(number: string, before: string, after: string): boolean {
    return (BEFORE_A_COUNT.test(before) || AFTER_A_COUNT.test(after)) && !this.words.mayBeLiteral(number);
  }

  private token(at: number, limit: number, common: boolean): [string, number] {
    TOKEN.lastIndex = at;
    const match = TOKEN.exec(limit < this.text.length ? this.text.slice(0, limit) : this.text)!;
    const to = at + match[0].length;
    return [this.maskedToken(match, at, to, common), to];
  }

  private maskedToken({ 0: token, groups }: RegExpExecArray, at: number, to: number, common: boolean): string {
    const { server, storage, lead = '', quoted, backticked, url } = groups!;
    const { words } = this;
    const { queryUnknown, withoutNames } = words.known;
    if (server) return token.startsWith('(') && words.isInQuery(token.slice(1, -1)) ? '?' : token;
    if (storage) return withoutNames || wordsOf(lead).some((word) => words.isSecret(word)) ? '?' : token;
    if (token.length === 1 && !/[\p{L}\p{N}\p{M}\p{So}'"]/u.test(token)) return token;

    const before = this.text.slice(Math.max(0, at - NEARBY), at);
    const after = this.text.slice(to, to + NEARBY);
    const strict = at >= this.options.strictFrom;
    const called = /\b(?:function|setting|engine|format|type) '?$/i.test(before) || after.startsWith('(');
    const isKnown = (word: string) =>
      words.isName(word) || TYPE_NAME.test(word) || (!words.isSecret(word) && words.isServers(word, called));
    // A word of a path or an address may be a common one by chance.
    const inProse = common && !(queryUnknown && (/[/@]$/.test(before) || /^[/@]/.test(after)));
    const stays = (word: string) =>
      isKnown(word) ||
      (!words.isSecret(word) &&
        (!strict || (inProse && words.isCommon(word)) || (/^[A-Z]+$/.test(word) && isKeyword(word))));

    if (quoted && /\bDateTime(?:\(|64\(\d, )$/.test(before) && TIME_ZONE.test(token) && !words.isInQuery(token))
      return token;
    // Older servers put a name in single quotes.
    if (quoted)
      return /^'[\w.]+'$/.test(token) && !words.isInQuery(token) && wordsOf(token).every(isKnown) ? token : '?';
    if (backticked) {
      const name = maskQuotedName(token);
      const announced = BEFORE_A_NAME.test(before) && /^`[\w.-]+`$/.test(token);
      return (announced && this.checkedName(token, at)) || (wordsOf(name).every(stays) ? name : '?');
    }
    if (url) return wordsOf(originOf(token)).every(stays) ? originOf(token) : '?';
    const isPart = (/\bparts? $/i.test(before) ? PART_NAME : USUAL_PART_NAME).test(token);
    if (isPart && !withoutNames && !words.isSecret(token)) return token;
    if (/^\d/.test(token)) {
      const harmless = !strict && !this.options.masksNumbers;
      return harmless || (IS_AMOUNT.test(token) && this.isCount(token, before, after)) ? token : '?';
    }
    // A short common word in running text stays even if a literal also holds it, or `'it is'` would riddle the message.
    const filler =
      common && /^[a-z]{1,3}$/.test(token) && words.isCommon(token) && before.endsWith(' ') && after[0] === ' ';
    return filler || token.split('.').every(stays) ? token : '?';
  }
}

export const maskProse = (text: string, words: Vocabulary, options: ProseOptions): string =>
  new ProseMasker(text, words, options).mask();
