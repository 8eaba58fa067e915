// predicate_statistics_log has a filter as the dump of its graph, one node a line, each after the nodes that it takes:
//   2 : FUNCTION (0, 1) (no column) UInt8 equals(mail, 'x'_String) [equals]

const NODE = /^(\d+) : ([A-Z_]+) \(([\d, ]*)\) ([^]*)$/;
const IS_CONDITION = /^(?:(?:Nullable|LowCardinality)\()*(?:UInt8|Bool)\b/;
/** A node that many others take is written out each time, so the text could grow far beyond the dump. */
const MAX_LENGTH = 16_384;

export interface GraphNode {
  kind: string;
  children: GraphNode[];
  type: string;
  /** As the server prints it, with its literals. */
  name: string;
  function: string | undefined;
}

/** Splits off the first word, which goes on through any brackets and quotes, as `Enum8('a b' = 1)` does. */
function firstWord(text: string): [word: string, rest: string] {
  let depth = 0;
  for (const { 0: token, index } of text.matchAll(/'(?:[^'\\]|\\[^])*'|[() ]/g)) {
    if (token === ' ' && depth === 0) return [text.slice(0, index), text.slice(index + 1)];
    depth += Number(token === '(') - Number(token === ')');
  }
  return [text, ''];
}

/** The node that is the filter. The other outputs are columns that later steps need. Undefined if the text is no dump. */
export function filterOf(dump: string): GraphNode | undefined {
  const nodes: GraphNode[] = [];
  let outputs = nodes;
  const nodesAt = (numbers: string) => (numbers.match(/\d+/g) ?? []).flatMap((i) => nodes[Number(i)] ?? []);
  for (const line of dump.split('\n')) {
    if (line.startsWith('Output nodes:')) outputs = nodesAt(line);
    const [, number, kind = '', children = '', rest = ''] = NODE.exec(line) ?? [];
    if (Number(number) !== nodes.length) continue;
    const [type, named] = firstWord(firstWord(rest)[1]);
    const [, name = named, called] =
      kind === 'FUNCTION' ? (/^([^]*) \[(\w+)[^ ]*\](?: \[\w+\])?$/.exec(named) ?? []) : [];
    nodes.push({ kind, children: nodesAt(children), type, name, function: called });
  }
  const latestFirst = nodes.filter((node) => outputs.includes(node)).reverse();
  return latestFirst.find(({ kind, type }) => kind !== 'INPUT' && IS_CONDITION.test(type)) ?? latestFirst[0];
}

/** Writes the filter from its functions and columns alone, so that no form of a literal has to be recognised. */
export function withoutConstants(filter: GraphNode, showColumn: (name: string) => string): string {
  const written = new Map<GraphNode, string>();
  const write = (node: GraphNode): string => {
    if (node.kind === 'INPUT') return showColumn(node.name);
    if (node.kind === 'ALIAS' && node.children[0]) return textOf(node.children[0]);
    const called = node.kind === 'ARRAY_JOIN' ? 'arrayJoin' : node.function;
    return called ? `${called}(${node.children.map(textOf).join(', ')})`.slice(0, MAX_LENGTH) : '?';
  };
  const textOf = (node: GraphNode): string => written.get(node) ?? written.set(node, write(node)).get(node)!;
  return textOf(filter);
}
