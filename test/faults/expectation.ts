import assert from 'node:assert/strict';
import { BATCH_SIZE, type runFaults } from './scenario.js';

/** Throws unless the run kept the guarantee. */
export function expectNothingLost(result: Awaited<ReturnType<typeof runFaults>>): void {
  const { rows, spans, logs, inHistogram, setAside, badRecords, verify, kills } = result;
  assert.ok(rows > 200, `only ${rows} queries ran`);
  assert.deepEqual(
    { lostSpans: spans.lost, lostLogs: logs.lost, inHistogram, setAside, verify },
    { lostSpans: 0, lostLogs: 0, inHistogram: rows, setAside: badRecords, verify: { code: 0, missing: 0 } },
  );
  assert.ok(
    Math.max(spans.repeated, logs.repeated) <= kills * BATCH_SIZE,
    'more was repeated than a page for each kill',
  );
}
