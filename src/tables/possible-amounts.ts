// A counter of the kernel's can go backwards, and the server then logs the difference as a number near 2^64. The bounds
// here are far beyond any machine, so that no true figure is ever left out.

const MAX_CORES = 4096;
const MAX_BYTES_PER_SECOND = 1e12;
/** A thread may report work that it did just before the time that is measured. */
const SLACK_SECONDS = 10;
const MAX_SECONDS = 10 * 365 * 86_400;

export const isPossibleDuration = (ms: number): boolean => ms >= 0 && ms / 1000 <= MAX_SECONDS;

const PER_SECOND = {
  cpuUs: MAX_CORES * 1e6,
  diskRead: MAX_BYTES_PER_SECOND,
  diskWrite: MAX_BYTES_PER_SECOND,
  fileRead: MAX_BYTES_PER_SECOND,
  fileWrite: MAX_BYTES_PER_SECOND,
};
const COUNTERS = Object.entries(PER_SECOND) as [keyof typeof PER_SECOND, number][];

export type Counted = Partial<Record<keyof typeof PER_SECOND, number>>;

/** Sets to 0 each counter that no machine could have reached in this time. Returns how many that were. */
export function dropImpossible(counted: Counted, durationMs: number): number {
  const seconds = durationMs / 1000 + SLACK_SECONDS;
  let dropped = 0;
  for (const [name, perSecond] of COUNTERS) {
    const value = counted[name];
    if (value === undefined || (value >= 0 && value <= perSecond * seconds)) continue;
    counted[name] = 0;
    dropped++;
  }
  return dropped;
}

export const POSSIBLE_DURATION_SQL = `if(query_duration_ms <= ${MAX_SECONDS * 1000}, query_duration_ms, 0)`;

/** The same for a counter of query_log that the server adds up. */
export const possibleSql = (counter: string | false, like: keyof typeof PER_SECOND): string =>
  counter
    ? `if(${counter} <= ${PER_SECOND[like]} * (${POSSIBLE_DURATION_SQL} / 1000 + ${SLACK_SECONDS}), ${counter}, 0)`
    : '0';
