import type * as Yaml from 'yaml';
import { InvalidValue, type Path, type Problem } from './problems.js';
import { isMapping } from './sections.js';
import { restoreReferences } from './yaml-references.js';

type Node = Yaml.ParsedNode;

const MAX_DEPTH = 32;
const MAX_VALUES = 100_000;
const MAX_CHARACTERS = 4_000_000;
const SECRET_KEY = /^(password|key_secret|api_key|token)$/;
const QUOTE = 'If that is part of the value, put the value in single quotes.';

/** BacklogLimiter a YAML tree into plain values, noting the line of each and where YAML would silently change a value. */
export class YamlValues {
  readonly problems: Problem[] = [];
  readonly warnings: Problem[] = [];
  private readonly lines = new Map<string, number>();
  private readonly anchors = new Map<string, Node>();
  /** An alias means the anchor before it in the file, even when it is read again after the name was reused. */
  private readonly targets = new Map<Yaml.Alias, Node | undefined>();
  private aliasDepth = 0;
  private valuesRead = 0;
  private charactersRead = 0;

  constructor(
    private readonly yaml: typeof Yaml,
    private readonly lineAt: (offset: number) => number,
  ) {}

  /** The line of a key or, for one that is missing, of the nearest key around it. */
  lineOf(path: Path): number {
    return path.length === 0 ? 1 : (this.lines.get(JSON.stringify(path)) ?? this.lineOf(path.slice(0, -1)));
  }

  read(node: Node | null, path: Path): unknown {
    if (node === null) return null;
    const tooMuch = ++this.valuesRead > MAX_VALUES || this.charactersRead > MAX_CHARACTERS;
    if (tooMuch || path.length + this.aliasDepth > MAX_DEPTH) {
      throw new InvalidValue(
        'is nested too deeply or expands to too many values. Look for aliases (*name) that repeat each other.',
      );
    }
    if (this.yaml.isAlias(node)) return this.readAlias(node, path);
    if (node.anchor && this.aliasDepth === 0) this.anchors.set(node.anchor, node);
    if (node.tag && !/^tag:yaml.org,2002:(str|int|float|bool|null|map|seq)$/.test(node.tag)) {
      this.report(node, path, `starts with !, which YAML reads as a tag. ${QUOTE}`);
    }
    if (this.yaml.isMap(node)) return this.readMapping(node, path);
    if (this.yaml.isScalar(node)) return this.readScalar(node, path);
    return node.items.map((item, index) => this.readAt(item, item, [...path, index]));
  }

  private readAt(place: Node, node: Node | null, path: Path): unknown {
    this.lines.set(JSON.stringify(path), this.lineAt(place.range[0]));
    return this.read(node, path);
  }

  private readAlias(alias: Yaml.Alias.Parsed, path: Path): unknown {
    if (!this.targets.has(alias)) this.targets.set(alias, this.anchors.get(alias.source));
    const target = this.targets.get(alias);
    if (!target) this.report(alias, path, `starts with *, but no anchor above has that name. ${QUOTE}`);
    this.aliasDepth++;
    const value = this.read(target ?? null, path);
    this.aliasDepth--;
    return value;
  }

  private readMapping(map: Yaml.YAMLMap.Parsed, path: Path): Record<string, unknown> {
    const entries = new Map<string, unknown>();
    const isMerge = ({ key }: { key: Node }) => this.yaml.isScalar(key) && key.value === '<<';
    // Merged keys are read first, so that the mapping's own values and lines replace theirs.
    for (const { key, value } of map.items.filter(isMerge)) {
      const parents = this.yaml.isSeq(value) ? value.items.toReversed() : [value];
      for (const parent of parents.map((item) => this.read(item, path))) {
        if (isMapping(parent)) for (const [name, item] of Object.entries(parent)) entries.set(name, item);
        else this.report(key, path, 'has a << that does not refer to a mapping. Write it as `<<: *name`.');
      }
    }
    const own = new Set<string>();
    for (const { key, value } of map.items.filter((pair) => !isMerge(pair))) {
      // The text is not shown: in `{password: ab,cd}` it is the end of the password.
      if (!this.yaml.isScalar(key) || value === null) {
        this.report(
          key,
          path,
          'has an entry that is not `key: value`. Put a space after the colon, and single quotes around a value that holds a comma or braces.',
        );
        continue;
      }
      const name = restoreReferences(String(key.value));
      this.charactersRead += name.length;
      if (name.length > 1024)
        throw new InvalidValue('has a key of over 1024 characters. Check that it is the right file.');
      if (own.has(name)) this.report(key, [...path, name], 'is given twice. Remove one of them.');
      own.add(name);
      entries.set(name, this.readAt(key, value, [...path, name]));
    }
    return Object.fromEntries(entries);
  }

  private readScalar(scalar: Yaml.Scalar.Parsed, path: Path): string | null {
    const text = restoreReferences(scalar.source);
    this.charactersRead += text.length;
    if (text.includes('\uFFFD')) this.report(scalar, path, 'is not UTF-8 text. Save the file as UTF-8.');
    if (scalar.type !== 'PLAIN') return text;

    if (/^[“”„‘’].*[“”‘’]$/.test(text)) this.report(scalar, path, 'is in typographic quotes. Use straight ones.');
    if (SECRET_KEY.test(String(path.at(-1)))) this.checkUnquotedSecret(scalar, path);
    return /^(|~|null|Null|NULL)$/.test(text) && !scalar.tag ? null : text;
  }

  private checkUnquotedSecret(scalar: Yaml.Scalar.Parsed, path: Path): void {
    const isEmpty = scalar.source === '';
    if (isEmpty && scalar.anchor) this.report(scalar, path, `starts with &, which YAML reads as an anchor. ${QUOTE}`);
    // People put a space after the # of a real comment.
    if (!/^\S/.test(scalar.comment ?? '')) return;
    if (isEmpty) this.report(scalar, path, `starts with #, which YAML reads as a comment. ${QUOTE}`);
    else this.warnings.push({ path, message: `is followed by " #", which YAML reads as a comment. ${QUOTE}` });
  }

  private report(node: Node, path: Path, message: string): void {
    this.problems.push({ path, message, line: this.lineAt(node.range[0]) });
  }
}
