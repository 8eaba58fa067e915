import type { Attributes, Point } from '../signals/records.js';

/** Values by their labels, stored as JSON. */
export type Series<Value> = Record<string, { startUs: number; value: Value }>;

interface Branch<Value> {
  children?: Map<string, Branch<Value>>;
  entry?: Series<Value>[string];
}

const OVERFLOW = 'overflow';
const SEPARATOR = '\0';

/** A set of series that holds no more than `limit`. Further labels all go to one overflow series. */
export class CappedSeries<Value> {
  private size: number;
  /** Finds a series without joining its labels, which was most of the cost of a row. */
  private readonly index: Branch<Value> = {};

  constructor(
    private readonly series: Series<Value>,
    private readonly labelNames: readonly string[],
    private readonly limit: number,
    private readonly initial: () => Value,
  ) {
    this.size = Object.keys(series).length;
  }

  /** `startUs` counts only for a new series. */
  at(labels: readonly string[], startUs: number): Series<Value>[string] {
    let branch: Branch<Value> | undefined = this.index;
    for (const label of labels) branch = branch?.children?.get(label);
    return branch?.entry ?? this.add(labels, startUs);
  }

  points<Sent>(timeUs: number, convert: (value: Value) => Sent): Point<Sent>[] {
    return Object.entries(this.series).map(([key, { startUs, value }]) => ({
      attributes: this.attributesOf(key),
      startUs,
      timeUs,
      value: convert(value),
    }));
  }

  private add(labels: readonly string[], startUs: number): Series<Value>[string] {
    const key = labels.join(SEPARATOR);
    if (!this.series[key] && this.size++ >= this.limit)
      return (this.series[OVERFLOW] ??= { startUs, value: this.initial() });
    let branch = this.index;
    for (const label of labels) {
      const children = (branch.children ??= new Map<string, Branch<Value>>());
      children.set(label, (branch = children.get(label) ?? {}));
    }
    return (branch.entry = this.series[key] ??= { startUs, value: this.initial() });
  }

  private attributesOf(key: string): Attributes {
    if (key === OVERFLOW) return { 'otel.metric.overflow': true };
    return Object.fromEntries(
      key.split(SEPARATOR, this.labelNames.length).map((label, i) => [this.labelNames[i], label || undefined]),
    );
  }
}
