// Ships a real server's logs into its own otel tables, and prints the table in docs/backends/clickhouse.md.
import { runWorkload } from '../test/interop/workload.js';
import { Chtail, sourceOf } from '../test/support/agent.js';
import { ClickHouse } from '../test/support/clickhouse.js';

const QUERIES = 10_000;

const server = await ClickHouse.start();
const chtail = new Chtail({
  sources: [sourceOf(server.url)],
  destinations: [{ name: 'warehouse', type: 'clickhouse', url: server.url, signals: ['traces', 'logs'] }],
});
try {
  await runWorkload(server, QUERIES);
  await chtail.once();
  for (const table of ['otel_traces', 'otel_logs']) await server.quietly(`OPTIMIZE TABLE otel.${table} FINAL`);
  console.log(
    await server.quietly(`
      SELECT table AS Table, sum(rows) AS Rows,
        round(sum(data_uncompressed_bytes) / Rows) AS "Bytes a row, uncompressed",
        round(sum(data_compressed_bytes) / Rows) AS Compressed,
        round(sum(bytes_on_disk) / Rows) AS "On disk, with indexes",
        round(sum(data_uncompressed_bytes) / sum(data_compressed_bytes), 1) AS Ratio
      FROM system.parts WHERE active AND database = 'otel' AND table IN ('otel_traces', 'otel_logs')
      GROUP BY table ORDER BY table DESC FORMAT Markdown`),
  );
} finally {
  await chtail.dispose();
  await server.stop();
}
