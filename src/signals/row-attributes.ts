import type { Attributes, AttributeValue } from './records.js';

type Value = AttributeValue | undefined;

/** The names of the columns whose values an attribute can have. */
type ColumnOf<Row> = { [Name in keyof Row & string]: Row[Name] extends Value ? Name : never }[keyof Row & string];

/** Where an attribute's value comes from: a column, or a function of the row and of what the table has worked out from it. */
export type AttributeSource<Row, Derived = void> = ColumnOf<Row> | ((row: Row, derived: Derived) => Value);

export type AttributeSources = Readonly<Record<string, string | ((row: never, derived: never) => Value)>>;

/** Calls its visitor with each attribute of a row that has a value, and passes `context` on. */
export type RowVisit<Context> = (attributes: RowAttributes, context: Context) => void;

/**
 * Compiled to straight code with a load for each column, because V8 cannot specialise a loop over them. `prepare` runs
 * once for each key, and `visit` gets its result. Only column names, which are chtail's, go into the code.
 */
export function compileVisit<Key, Context>(
  sources: AttributeSources,
  prepare: (key: string) => Key,
  visit: (key: Key, value: AttributeValue, context: Context) => void,
): RowVisit<Context> {
  const entries = Object.entries(sources);
  const names = entries.flatMap((_, i) => [`key${i}`, `source${i}`]);
  const steps = entries.map(([, source], i) => {
    const value = typeof source === 'string' ? `row[${JSON.stringify(source)}]` : `source${i}(row, derived)`;
    return `if ((value = ${value}) !== undefined) visit(key${i}, value, context);`;
  });
  const body = `return ({ row, derived }, context) => { let value; ${steps.join('\n')} }`;
  const values = entries.flatMap(([key, source]) => [prepare(key), source]);
  return new Function('visit', ...names, body)(visit, ...values) as RowVisit<Context>;
}

/** Returns a function that makes `make(sources)` once for each declaration. */
export function perDeclaration<Made>(make: (sources: AttributeSources) => Made): (sources: AttributeSources) => Made {
  const made = new WeakMap<AttributeSources, Made>();
  return (sources) => made.get(sources) ?? made.set(sources, make(sources)).get(sources)!;
}

const copierOf = perDeclaration((sources) =>
  compileVisit(sources, String, (key, value, copy: Attributes) => (copy[key] = value)),
);

/** A group of attributes that stay in their row's columns until an encoder reads them. */
export class RowAttributes {
  constructor(
    readonly sources: AttributeSources,
    readonly row: object,
    readonly derived: unknown,
  ) {}

  get(key: string): Value {
    const source = this.sources[key];
    if (typeof source === 'string') return (this.row as Attributes)[source];
    return source?.(this.row as never, this.derived as never);
  }

  copyTo(copy: Attributes): Attributes {
    copierOf(this.sources)(this, copy);
    return copy;
  }

  /** A record that is set aside is stored as JSON, which must hold the attributes and nothing else of the unmasked row. */
  toJSON(): Attributes {
    return this.copyTo({});
  }
}

/** Declares which column gives which attribute. Call it once, and its result for each row. */
export function rowAttributes<Row extends object, Derived = void>(
  sources: Record<string, AttributeSource<Row, Derived>>,
): (row: Row, derived: Derived) => RowAttributes {
  return (row, derived) => new RowAttributes(sources, row, derived);
}
