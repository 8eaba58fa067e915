import type { Batch, Signal } from '../../signals/records.js';
import type { Destination, Outcome } from '../destination.js';
import type { ClickHouseConfig } from './config.js';
import { WriterConnection } from './connection.js';
import { classify } from './failure.js';
import { rowsByTable } from './rows.js';
import { Schema } from './schema.js';
import type { Table } from './tables.js';
import { TableWriter } from './writer.js';

/** Writes straight into the tables of the Collector's ClickHouse exporter. */
export function createClickHouseDestination(config: ClickHouseConfig): Destination {
  const connection = new WriterConnection(config);
  const schema = new Schema(connection, config.database, config.ttl);
  const writers = new Map<Table, TableWriter>();
  const warnings: string[] = [];
  const maxAgeMs: Partial<Record<Signal, number>> = {};

  function writerOf(table: Table): TableWriter {
    if (!writers.has(table)) writers.set(table, new TableWriter(schema, table, (message) => warnings.push(message)));
    return writers.get(table)!;
  }

  async function send(batch: Batch): Promise<Outcome> {
    let wroteSome = false;
    try {
      for (const [table, rows] of rowsByTable(batch)) {
        if (rows.length === 0 && batch.records.length > 0) continue;
        const writer = writerOf(table);
        await writer.write(rows);
        wroteSome = true;
        maxAgeMs[batch.signal] = writer.ttlMs;
      }
    } catch (error) {
      const outcome = classify(error, config);
      return outcome.kind === 'retry' && wroteSome ? { ...outcome, notStored: false } : outcome;
    }
    return warnings.length > 0 ? { kind: 'accepted', message: warnings.splice(0).join(' ') } : { kind: 'accepted' };
  }

  const { name, signals, temporality } = config;
  return { name, signals, temporality, maxAgeMs, send, close: () => connection.close() };
}
