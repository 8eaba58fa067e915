import { createRequire } from 'node:module';
import type * as Yaml from 'yaml';
import { UsageError } from '../errors.js';
import { describeAtPath, InvalidValue, type Problem, usageError } from './problems.js';
import { readTextFile } from './text-file.js';
import { hideReferences } from './yaml-references.js';
import { YamlValues } from './yaml-values.js';

export interface YamlFile {
  /** Every scalar is text or null, so that a password such as 012345 is never read as a number. */
  value: unknown;
  warnings: Problem[];
  /** Each problem as `file:line: key: message`, in the order of the file. */
  describe(problems: readonly Problem[]): string[];
}

const QUOTE = 'Put the value in single quotes.';
const INDENT_OR_QUOTE =
  'Check the indentation and the space after each colon, and put a value with special characters in single quotes.';

/** The library's own messages quote the file, which may hold a secret at that place. */
const SYNTAX_MESSAGES: Partial<Record<Yaml.ErrorCode, string>> = {
  TAB_AS_INDENT: 'is indented with a tab, which YAML forbids. Use spaces.',
  BAD_INDENT: 'is wrongly indented, or a [ or { before it is not closed. Line it up with its neighbours.',
  BAD_DQ_ESCAPE: `has a backslash inside double quotes. ${QUOTE}`,
  BAD_SCALAR_START: `has a value that starts with a character that YAML reserves. ${QUOTE}`,
  TAG_RESOLVE_FAILED: `has a value that starts with !, which YAML reads as a tag. ${QUOTE}`,
  MISSING_CHAR: 'lacks a closing quote or bracket, a comma, a "- " or a ": " here or just above. Add it.',
  RESOURCE_EXHAUSTION: 'is nested too deeply. Check that it is the right file.',
};

/** What text copied from a web page or a chat brings along, and YAML would report as something else. */
const PASTING_SLIPS: [RegExp, string][] = [
  [/^```/m, 'is a Markdown code fence. Remove it, and the one at the end.'],
  [/^[ -]*(?:\w+:)?[\u00a0\u2000-\u200b\u202f\u3000]/m, 'has a no-break or other special space. Use plain spaces.'],
];

export function readYamlFile(file: string): YamlFile {
  try {
    return parse(file, readTextFile(file));
  } catch (error) {
    throw error instanceof InvalidValue ? new UsageError(`${file} ${error.message}`) : error;
  }
}

function parse(file: string, text: string): YamlFile {
  // Loaded on demand, because a run from the environment alone never needs it.
  const yaml = createRequire(import.meta.url)('yaml') as typeof Yaml;
  const lineCounter = new yaml.LineCounter();
  const lineAt = (offset: number) => lineCounter.linePos(offset).line;
  // The library's check for repeated keys takes quadratic time; YamlValues makes its own.
  const options = { schema: 'failsafe', uniqueKeys: false, prettyErrors: false, lineCounter } as const;
  const documents = yaml.parseAllDocuments(hideReferences(text), options);

  const values = new YamlValues(yaml, lineAt);
  const describe = (problems: readonly Problem[]) =>
    problems
      .map((problem) => ({ problem, line: problem.line ?? values.lineOf(problem.path) }))
      .sort((a, b) => a.line - b.line)
      .map(({ problem, line }) => `${file}:${line}: ${describeAtPath(problem)}`);
  const atLine = (line: number, message: string): Problem => ({ path: [], line, message: `this line ${message}` });

  for (const [pattern, message] of PASTING_SLIPS) {
    const found = pattern.exec(text);
    if (found) throw usageError(describe([atLine(lineAt(found.index), message)]));
  }
  // After one syntax error the parser has lost its place, and what else it reports is mostly noise.
  const [syntax] = documents.flatMap(({ errors }) => errors).sort((a, b) => a.pos[0] - b.pos[0]);
  if (syntax) {
    const message = SYNTAX_MESSAGES[syntax.code] ?? `is not valid YAML. ${INDENT_OR_QUOTE}`;
    throw usageError(describe([atLine(lineAt(syntax.pos[0]), message)]));
  }
  const [document, second] = documents.filter(
    ({ contents }) => contents && !(yaml.isScalar(contents) && !contents.value),
  );
  if (second)
    throw usageError(describe([atLine(lineAt(second.range[0]), 'starts a second YAML document. Remove the ---.')]));

  const value = values.read(document?.contents ?? null, []);
  if (values.problems.length > 0) throw usageError(describe(values.problems));
  return { value, warnings: values.warnings, describe };
}
