import { gzipSync } from 'node:zlib';
import { GZIP_OPTIONS } from '../src/destinations/otlp/gzip.js';
import { serialize } from '../src/destinations/otlp/official.js';
import { writeProtobuf } from '../src/destinations/otlp/protobuf-writer.js';
import { Enricher } from '../src/enrich/enricher.js';
import { parseConfig } from '../src/load-config.js';
import { Source } from '../src/source/source.js';
import { TableReader } from '../src/source/table-reader.js';
import { queryLog } from '../src/tables/query-log.js';
import { READER, type ClickHouse } from '../test/support/clickhouse.js';

/** The agent's own reader of query_log, for as long as `use` takes. */
export async function withReader<Result>(
  server: ClickHouse,
  use: (reader: TableReader<any>, source: Source) => Promise<Result>,
): Promise<Result> {
  const source = new Source(parseConfig({ sources: [{ name: 'bench', url: server.url, ...READER }] }).sources[0], []);
  const [node] = await source.discover();
  return use(new TableReader(source, node, queryLog), source).finally(() => source.close());
}

/** Microseconds to encode a row's span and log, by each protobuf encoder, and to gzip them: the best of several tries. */
export function compareEncoders(server: ClickHouse) {
  return withReader(server, async (reader, source) => {
    const now = Math.floor(reader.now());
    const { value: rows } = await reader
      .slices({ from: now - 3600, to: now })
      [Symbol.asyncIterator]()
      .next();
    const records = await new Enricher(source).recordsOf(source.nodes[0], queryLog, rows);
    const resource = source.resourceOf(source.nodes[0]);
    const batches = [
      { signal: 'traces' as const, resource, records: records.flatMap((each) => each.span ?? []) },
      { signal: 'logs' as const, resource, records: records.flatMap((each) => each.log ?? []) },
    ];
    const time = (encode: (batch: (typeof batches)[number]) => unknown) => {
      const tries = Array.from({ length: 100 }, () => {
        const startedAt = performance.now();
        batches.forEach(encode);
        return performance.now() - startedAt;
      });
      return (1000 * Math.min(...tries)) / rows.length;
    };
    const bodies = new Map(batches.map((batch) => [batch, writeProtobuf(batch)]));
    return {
      gzip: time((batch) => gzipSync(bodies.get(batch)!, GZIP_OPTIONS)),
      own: time(writeProtobuf),
      official: time((batch) => serialize(batch, 'protobuf')),
    };
  });
}
