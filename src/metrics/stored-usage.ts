import type { Node } from '../clickhouse/node.js';
import type { Amounts } from '../tables/usage-rows.js';
import { openInterval } from './intervals.js';
import { firstMark, type TotalMark } from './node-total.js';
import type { CounterStarts } from './server-counters.js';
import { CGROUP_SOURCE, type Split } from './split.js';
import { newSums, type Sums } from './usage-aggregator.js';

/** Work from this long before an upgrade may not have been in the log tables yet, so it is still added. */
const UNFLUSHED_US = 60e6;

/** The content of a node's `usage` note. */
export interface StoredUsage {
  sums: Sums;
  mark: TotalMark & { clockOffset?: number };
  /** The server's start, kept so that it does not waver from one reading to the next. */
  serverStartUs: number;
  counterStarts?: CounterStarts | undefined;
}

/** The note as release 0.1.0 wrote it. Its series lack `activeUs`. */
export interface FirstFormat extends Pick<StoredUsage, 'mark' | 'serverStartUs'> {
  sums: Pick<Sums, 'reportedUs' | 'running' | 'userCpu' | 'tableCpu' | 'durations'> & {
    split: Pick<Split, 'startUs' | 'used'> & { total: Amounts };
    hasTotal: boolean;
  };
}

/** The split needs a total from the same moment as its rows: the server's start if backfill reaches it, else now. */
export function newUsage(node: Node, backfillMs: number): StoredUsage {
  const rowsStart = node.now() - backfillMs / 1000;
  const fromServerStart = node.startedAt >= rowsStart;
  const serverStartUs = Math.floor(node.startedAt) * 1e6;
  return {
    sums: newSums(fromServerStart ? serverStartUs - 1e6 : Math.floor(node.now() * 1e6), Math.floor(rowsStart * 1e6)),
    mark: firstMark(node, fromServerStart),
    serverStartUs,
  };
}

const isCurrent = (note: StoredUsage | FirstFormat): note is StoredUsage => 'intervals' in note.sums.split;

export function openUsage(note: StoredUsage | FirstFormat): StoredUsage {
  // A note may be from before these two were kept.
  if (isCurrent(note)) return { ...note, sums: Object.assign({ failedEntries: {}, heldInserts: [] }, note.sums) };
  const { mark, serverStartUs } = note;
  const { split: old, reportedUs, running, userCpu, tableCpu, durations } = note.sums;
  const sums = { ...newSums(old.startUs, reportedUs), running, userCpu, tableCpu, durations };
  for (const series of [userCpu, tableCpu, durations])
    for (const entry of Object.values(series)) entry.activeUs = reportedUs;

  const { split } = sums;
  const readUs = Math.max(reportedUs, old.startUs);
  Object.assign(sums, { baselined: reportedUs > old.startUs, splitReportedUs: readUs });
  Object.assign(split, { used: old.used, intervals: [openInterval(readUs)], source: mark.source });
  split.historyUs = Math.max(old.startUs, readUs - UNFLUSHED_US);
  if (mark.source) split.totals[mark.source] = { startUs: old.startUs, value: old.total.cpuUs };
  if (mark.source === CGROUP_SOURCE) split.total.cgroup.trialUs = 0;
  return { sums, mark, serverStartUs };
}
