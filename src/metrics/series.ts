import type { Attributes, Point } from '../signals/records.js';

interface Entry<Value> {
  startUs: number;
  value: Value;
  /** The time of its newest work. */
  activeUs: number;
  /** It has changed since the last report. */
  unreported?: boolean | undefined;
}

/** Values by their labels, stored as JSON. */
export type Series<Value> = Record<string, Entry<Value>>;

interface Branch<Value> {
  children?: Map<string, Branch<Value>>;
  entry?: Entry<Value>;
}

const OVERFLOW = 'overflow';
/** No label starts with this character, so no other key does. */
const OVERFLOW_WITH = '\x01';
const SEPARATOR = '\0';
/** A series without work ends after a day, or after an hour if a new one needs its place. */
const EXPIRE_US = 86_400e6;
const MAKE_ROOM_US = 3600e6;
const SEARCH_FOR_ROOM_EVERY_US = 60e6;

/** The state of the sums as a whole. */
interface Reporting {
  reportedUs: number;
  /** The first report has been made. Until then all work is history. */
  baselined: boolean;
}

/**
 * A set of series that holds no more than `limit`. While all of them are busy, further labels go to an overflow series.
 * There is one for each value of `keptLabel`, which must be the last label and have few values.
 */
export class CappedSeries<Value> {
  /** How often work has gone to an overflow series. */
  overflowed = 0;
  private size = 0;
  /** Finds a series without joining its labels, which was most of the cost of a row. */
  private index: Branch<Value> = {};
  private searchedUs = 0;

  constructor(
    private readonly series: Series<Value>,
    private readonly labelNames: readonly string[],
    private readonly limit: number,
    private readonly initial: () => Value,
    private readonly reporting: Reporting,
    private readonly keptLabel?: string,
  ) {
    this.recount();
  }

  /** The series to which work that was done at `timeUs` is added. */
  at(labels: readonly string[], timeUs: number): Entry<Value> {
    let branch: Branch<Value> | undefined = this.index;
    for (const label of labels) branch = branch?.children?.get(label);
    const entry = branch?.entry ?? this.add(labels, timeUs);
    entry.activeUs = Math.max(entry.activeUs, timeUs);
    entry.unreported = this.reporting.baselined;
    return entry;
  }

  /** All series, after which the expired ones are gone. */
  report<Sent>(timeUs: number, convert: (value: Value) => Sent): Point<Sent>[] {
    const points = Object.entries(this.series).map(([key, entry]) => {
      entry.unreported = undefined;
      return { attributes: this.attributesOf(key), startUs: entry.startUs, timeUs, value: convert(entry.value) };
    });
    this.removeIdleSince(timeUs - EXPIRE_US);
    this.searchedUs = 0;
    return points;
  }

  private add(labels: readonly string[], timeUs: number): Entry<Value> {
    const key = labels.join(SEPARATOR);
    const create = () => ({ startUs: this.reporting.reportedUs, value: this.initial(), activeUs: timeUs });
    if (!this.series[key]) {
      if (this.size >= this.limit && timeUs - this.searchedUs >= SEARCH_FOR_ROOM_EVERY_US) {
        this.searchedUs = timeUs;
        this.removeIdleSince(timeUs - MAKE_ROOM_US);
      }
      if (this.size >= this.limit) {
        const kept = this.keptLabel && labels.at(-1);
        this.overflowed++;
        return (this.series[kept ? OVERFLOW_WITH + kept : OVERFLOW] ??= create());
      }
      this.size++;
    }
    let branch = this.index;
    for (const label of labels) {
      const children = (branch.children ??= new Map<string, Branch<Value>>());
      children.set(label, (branch = children.get(label) ?? {}));
    }
    return (branch.entry = this.series[key] ??= create());
  }

  private removeIdleSince(sinceUs: number): void {
    const idle = Object.entries(this.series).filter(
      ([, { activeUs, unreported }]) => activeUs < sinceUs && !unreported,
    );
    if (idle.length === 0) return;
    for (const [key] of idle) delete this.series[key];
    this.index = {};
    this.recount();
  }

  private recount(): void {
    this.size = Object.keys(this.series).filter((key) => key !== OVERFLOW && !key.startsWith(OVERFLOW_WITH)).length;
  }

  private attributesOf(key: string): Attributes {
    if (key === OVERFLOW) return { 'otel.metric.overflow': true };
    if (key.startsWith(OVERFLOW_WITH)) return { 'otel.metric.overflow': true, [this.keptLabel!]: key.slice(1) };
    return Object.fromEntries(
      key.split(SEPARATOR, this.labelNames.length).map((label, i) => [this.labelNames[i], label || undefined]),
    );
  }
}
