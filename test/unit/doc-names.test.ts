import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { COUNTERS } from '../../src/internal-events/monitor.js';

// An operator searches the docs for the name that a backend or an alert shows, so each must be there in full.

const read = (...files: string[]) => files.map((file) => readFileSync(file, 'utf8')).join('\n');
const namesIn = (text: string, pattern: RegExp) => [...new Set(text.match(pattern))].sort();

test('the docs list exactly the attributes, events and metrics that the code names', () => {
  const files = ['src/tables', 'src/pipeline', 'src/source', 'src/metrics'].flatMap((folder) =>
    readdirSync(folder).map((file) => join(folder, file)),
  );
  const inCode = namesIn(read(...files), /(?<=')(clickhouse|db)\.[a-z_.]+(?=')/g);
  expect(inCode).toContain('clickhouse.predicate.input_rows');
  expect(namesIn(read('docs/telemetry.md', 'docs/metrics.md'), /(?<=`)(clickhouse|db)\.[a-z_.]+(?=`)/g)).toEqual(
    inCode,
  );
});

test("the monitoring page lists exactly chtail's own metrics and alerts", () => {
  const page = read('docs/monitoring.md');
  const gauges = namesIn(read('src/api/prometheus.ts'), /(?<=')chtail_\w+/g);
  const counters = Object.keys(COUNTERS).map((name) => `chtail_${name}_total`);
  expect(namesIn(page, /(?<=^\| `)chtail_\w+/gm)).toEqual([...counters, ...gauges].sort());
  expect(namesIn(page, /(?<=^\| `)Chtail\w+/gm)).toEqual(
    namesIn(read('deploy/prometheus/alerts.yaml'), /(?<=alert: )\w+/g),
  );
});
