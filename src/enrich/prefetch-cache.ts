import type { Node } from '../clickhouse/node.js';

const AHEAD_US = 60e6;
/** A slice of this many rows is probably followed by more. */
const MIN_SLICE_ROWS = 100;
/** What a table has yet to flush may appear at any moment, so an answer about it serves only this long. */
const UNSETTLED_SERVES_US = 1e6;

/** The times are in microseconds, and both are included. */
export interface Period {
  fromUs: number;
  toUs: number;
}

/** All that a table has for a period, or for as much of it as fitted one answer. */
export interface Survey<Found> {
  found: Found;
  completeToUs: number;
}

interface Asked<Found> extends Period {
  atUs: number;
  /** This counts from the answer's arrival, because otherwise a slow question would be put again for each slice. */
  staleAtUs: number;
  survey: Promise<Survey<Found>>;
  /** The answer could not hold even one slice's rows, so no survey is tried for the next slices. */
  overflowed?: boolean;
}

/** Whether several more slices like this one are likely within the minute ahead. */
export const isDense = (rows: number, { fromUs, toUs }: Period): boolean =>
  rows >= MIN_SLICE_ROWS && toUs - fromUs <= AHEAD_US / 2;

type Clock = Pick<Node, 'now'>;

/**
 * A backlog's slices would each put the same question to another table, about the next fraction of a second. This asks
 * once for the minute ahead. Each description of a node is a new object, so no answer outlives its poll.
 */
export class PrefetchCache<Found> {
  private readonly latest = new WeakMap<Clock, Asked<Found>>();

  /** Returns undefined if even `needed` has more rows than fit one answer. A row is flushed within `settleMs` of its time. */
  async find(
    node: Clock,
    needed: Period,
    settleMs: number,
    ask: (period: Period) => Promise<Survey<Found>>,
  ): Promise<Found | undefined> {
    for (;;) {
      const atUs = node.now() * 1e6;
      let asked = this.latest.get(node);
      if (!asked || !serves(asked, needed, atUs, settleMs * 1000)) {
        const period = { fromUs: needed.fromUs, toUs: needed.toUs + AHEAD_US };
        asked = { ...period, atUs, staleAtUs: Infinity, survey: ask(period) };
        this.latest.set(node, asked);
      }
      const forget = () => this.latest.get(node) === asked && this.latest.delete(node);
      const { found, completeToUs } = await asked.survey.catch((error: unknown) => (forget(), Promise.reject(error)));
      asked.staleAtUs = Math.min(asked.staleAtUs, node.now() * 1e6 + UNSETTLED_SERVES_US);
      if (completeToUs >= needed.toUs) return found;
      asked.overflowed ||= asked.fromUs === needed.fromUs;
      if (asked.overflowed) return undefined;
      forget();
    }
  }
}

function serves(asked: Asked<unknown>, needed: Period, nowUs: number, settleUs: number): boolean {
  const current = asked.atUs >= needed.toUs + settleUs || nowUs < asked.staleAtUs;
  return current && asked.fromUs <= needed.fromUs && needed.toUs <= asked.toUs;
}
