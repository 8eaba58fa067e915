import { Asleep } from '../clickhouse/errors.js';
import { messageOf, StateError } from '../errors.js';
import type { Exporter } from '../export/exporter.js';
import { openStream } from '../source/stream-start.js';
import { NOTHING_TO_READ, readsNothing } from '../source/missing-tables.js';
import { hasLeft, isDown, KNOWN_NODE_NOTE, type KnownNode } from '../source/known-node.js';
import type { Source } from '../source/source.js';
import type { State } from '../state/state.js';
import { tablesFor } from '../tables/index.js';
import { resendSetAside } from './set-aside.js';
import { StreamAudit, type StreamReport } from './stream-audit.js';

export interface Verification {
  streams: StreamReport[];
  /** Rows that a repair sent. */
  repaired: number;
  /** What could not be compared or repaired. The result proves nothing about it. */
  errors: string[];
  /** What was passed over for a reason that is no fault. */
  skipped: string[];
}

export async function verifySource(
  source: Source,
  exporters: Exporter[],
  state: State,
  since: number,
  repair: boolean,
): Promise<Verification> {
  const result: Verification = { streams: [], repaired: 0, errors: [], skipped: [] };
  const noting = async (what: string, work: () => Promise<void>) =>
    work().catch((error: unknown) => {
      if (error instanceof StateError) throw error;
      (error instanceof Asleep ? result.skipped : result.errors).push(`${what}: ${messageOf(error)}`);
    });

  await noting(source.name, async () => {
    const nodes = await source.discover();
    const size = await source.server.clusterSize();
    if (size !== undefined && nodes.length < size)
      result.errors.push(`${source.name}: only ${nodes.length} of ${size} replicas answer.`);
    for (const [id, presence] of state.notes<KnownNode>(source.name, KNOWN_NODE_NOTE)) {
      if (nodes.some((node) => node.id === id)) continue;
      const down = isDown({ missingSince: Date.now(), ...presence, left: hasLeft(presence, nodes, size) });
      (down ? result.errors : result.skipped).push(
        `${source.name} ${id}: the node ${down ? 'does not answer' : 'is gone'}, so its rows are unknown.`,
      );
    }
  });

  for (const exporter of exporters) {
    const { name, signals } = exporter.sender.destination;
    for (const node of source.nodes) {
      const tables = tablesFor(source.config, signals);
      if (readsNothing(node, tables)) result.errors.push(`${source.name} ${node.id} to ${name}: ${NOTHING_TO_READ}`);
      for (const table of tables) {
        const what = `${source.name} ${node.id} ${table.name} to ${name}`;
        const found = node.tables.get(table.name);
        if (!found) {
          const wasRead = state.findStream({
            source: source.name,
            destination: name,
            node: node.id,
            table: table.name,
          });
          if (wasRead) result.errors.push(`${what}: the table is gone, or no longer granted.`);
          else if (table.expected) result.skipped.push(`${what}: the table is missing, disabled or not granted.`);
          continue;
        }
        for (const copy of found.ungranted)
          result.errors.push(`${what}: system.${copy} is not granted, so its rows are unknown.`);
        const stream = openStream(state, source.config, name, node, table.name);
        if (!stream) {
          result.errors.push(`${what}: chtail has not run with these names and this state_dir.`);
          continue;
        }
        await noting(what, async () => {
          const audit = new StreamAudit(source, node, table, stream);
          let report = await audit.verify(since, signals);
          if (repair && report.missing + report.refused > 0) {
            await noting(what, async () => {
              result.repaired += (await resendSetAside(stream, exporter.sender)).sent;
              for (const { minute } of report.minutes.filter(({ missing }) => missing > 0)) {
                result.repaired += await audit.repair(Date.parse(minute) / 1000, exporter);
              }
            });
            report = await new StreamAudit(source, node, table, state.findStream(stream.key)!).verify(since, signals);
          }
          result.streams.push(report);
        });
      }
    }
  }
  return result;
}
