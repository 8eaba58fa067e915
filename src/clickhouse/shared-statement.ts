import { groupBy } from '../lists.js';
import { rowDecoder } from './columns.js';
import { NODE_ID, type Node } from './node.js';
import { NODE_COLUMN } from './own.js';
import type { RawRow } from './parse-rows.js';
import { joinSelects, onlyOn, selectParts, type Select, type SelectParts } from './select.js';

/** Selects with small answers, for one node. They always go in the same statement, in their order. */
export interface Question {
  node: Node;
  selects: readonly Select<unknown>[];
}

/** One branch of the statement's UNION. */
interface Branch {
  /** What its selects have in common. */
  shape: string;
  byNode: Map<string, SelectParts>;
}

/** Takes a question's rows out of the statement's answer. Undefined means that its node did not answer. */
export type ReadAnswer = (answer: readonly RawRow[]) => unknown[][] | undefined;

/**
 * Many questions as one statement. A select that is asked twice goes in once, and so does one that is asked of several
 * nodes. Each node answers with a single row that carries its name, so an absent node never reads as "no rows".
 */
export class SharedStatement {
  static readonly WIDTH = 2;
  readonly nodeIds = new Set<string>();
  /** About how long the SQL is. */
  length = 0;
  private readonly branches: Branch[] = [];

  /** `replicas` analyse the statement. With `guardedFor`, it is valid on that node alone and is hidden from the others. */
  constructor(
    private readonly replicas: readonly Node[],
    private readonly guardedFor?: Node | undefined,
  ) {}

  add({ node, selects }: Question): ReadAnswer {
    this.nodeIds.add(node.id);
    const places = selects.map((select) => this.placeOf(node, select));
    return (answer) => {
      const named = answer.find(([id]) => id === node.id);
      if (!named) return undefined;
      const rows = groupBy(named[1] as (string | null)[][], (cells) => Number(cells.at(-1)));
      return selects.map(({ columns }, i) => {
        const decode = rowDecoder(columns);
        return rows.get(places[i]!)?.map((cells) => decode(cells.map((cell) => cell ?? ''))) ?? [];
      });
    };
  }

  get sql(): string {
    const selects = this.branches.map(({ byNode }, i) => {
      const parts = [...byNode.values()];
      // The cells are made in the select itself. In a select around it, they take the server three times as long to plan.
      const cells = parts[0]!.columns.map((column) => `toString(${column})`);
      return joinSelects(parts, `[${cells.join(', ')}, '${i}'] AS _cells`);
    });
    const from = `(${selects.join(' UNION ALL ')})`;
    const rows = this.guardedFor
      ? `${onlyOn(this.guardedFor, 'groupArray(_cells)', from)} AS _rows`
      : `groupArray(_cells) AS _rows FROM ${from}`;
    return `SELECT ${NODE_ID} AS ${NODE_COLUMN}, ${rows}`;
  }

  private placeOf(node: Node, select: Select<unknown>): number {
    const parts = selectParts(node, this.replicas, select);
    const shape = [...parts.columns, parts.from, parts.tail].join();
    const isFree = ({ byNode }: Branch) =>
      !byNode.has(node.id) || byNode.get(node.id)!.filter?.where === parts.filter?.where;
    let branch = this.branches.find((each) => each.shape === shape && isFree(each));
    if (!branch) {
      branch = { shape, byNode: new Map() };
      this.branches.push(branch);
      this.length += shape.length;
    }
    if (!branch.byNode.has(node.id)) this.length += Object.values(parts.filter ?? {}).join().length;
    branch.byNode.set(node.id, parts);
    return this.branches.indexOf(branch);
  }
}
