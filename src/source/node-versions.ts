import { number } from '../clickhouse/columns.js';
import { unlessReadFails } from '../clickhouse/errors.js';
import { hasColumn, type Node } from '../clickhouse/node.js';
import { between } from '../clickhouse/sql.js';
import type { Ask } from '../clickhouse/together.js';
import type { SourceConfig } from '../config/schema.js';
import { RETENTION_SECONDS } from '../state/ledger.js';
import type { State } from '../state/state.js';

const TIME_US = 'toUnixTimestamp64Micro(event_time_microseconds)';
const BEFORE_START_SECONDS = 3600;
/** A start is known to a second. */
const START_SLACK_US = 1e6;

/** A version and the times at which the node is known to have run it. The latest has no end yet. */
interface Period {
  version: string;
  fromUs: number;
  toUs?: number;
}

/**
 * Which version wrote a row. No log table says so. query_log has a revision, which shows when a newer release took over,
 * but neither that release's name nor a patch release. For those the state remembers what each node has run.
 */
export class NodeVersions {
  private readonly periods = new Map<string, Period[]>();

  constructor(private readonly config: Pick<SourceConfig, 'name' | 'backfill'>) {}

  /** Undefined for a time at which the node may have run a version that chtail never saw. */
  at(node: Pick<Node, 'id' | 'version'>, timeUs: number): string | undefined {
    const periods = this.periods.get(node.id);
    if (!periods) return node.version;
    return periods.findLast(({ fromUs, toUs = Infinity }) => fromUs <= timeUs && timeUs <= toUs)?.version;
  }

  knows({ id, version }: Node): boolean {
    return this.periods.get(id)?.at(-1)?.version === version;
  }

  /** Asks the node only when it has a version that it did not have before. */
  async learn(node: Node, ask: Ask, state?: State): Promise<void> {
    const note = { source: this.config.name, node: node.id, name: 'versions' };
    const known = this.periods.get(node.id) ?? state?.note<Period[]>(note) ?? [];
    const last = known.at(-1);
    if (last?.version === node.version) return void this.periods.set(node.id, known);

    const startUs = node.startedAt * 1e6 - START_SLACK_US;
    const times = await unlessReadFails(revisionTimes(node, ask, this.config.backfill));
    const { olderToUs = 0, newerFromUs = 0 } = times ?? {};
    const fromUs =
      olderToUs > 0 ? Math.max(olderToUs + 1, Math.min(startUs, newerFromUs || Infinity)) : last ? startUs : 0;
    const earlier = last ? [...known.slice(0, -1), { ...last, toUs: olderToUs || startUs - START_SLACK_US }] : [];
    const periods = [
      ...earlier.filter(({ toUs }) => node.now() - toUs! / 1e6 < RETENTION_SECONDS),
      { version: node.version, fromUs },
    ];
    this.periods.set(node.id, periods);
    if (times) state?.saveNote(note, periods);
  }
}

async function revisionTimes(
  node: Node,
  ask: Ask,
  backfillMs: number,
): Promise<{ olderToUs?: number; newerFromUs?: number }> {
  if (!hasColumn(node, 'query_log')('revision') || node.now() - node.startedAt > RETENTION_SECONDS) return {};
  const where = between(
    Math.floor(Math.min(node.now() - backfillMs / 1000, node.startedAt - BEFORE_START_SECONDS)),
    Math.ceil(node.startedAt),
  );
  const columns = {
    olderToUs: number(`maxIf(${TIME_US}, revision != revision() AND revision != 0)`),
    newerFromUs: number(`minIf(${TIME_US}, revision = revision())`),
  };
  return (await ask({ table: 'query_log', columns, where }))[0] ?? {};
}
