import { expect, test } from 'vitest';
import { parseConfig } from '../../src/load-config.js';
import { jobRecords, jobsOfStart, startRecords } from '../../src/tables/asynchronous-loader.js';

const [config] = parseConfig({ sources: [{ name: 'a', url: 'http://localhost:8123' }] }).sources;
const start = { node: 'n', firstUs: 100 };
const job = {
  id: 1,
  name: 'load table a.b',
  status: 'OK',
  dependencies: [],
  pool: 'P',
  executionPool: 'P',
  exception: '',
  scheduledUs: 100,
  enqueuedUs: 130,
  startedUs: 150,
  finishedUs: 190,
};

test('failed and cancelled jobs are errors with a log, and others have none', () => {
  const failed = {
    ...job,
    id: 2,
    status: 'FAILED',
    exception: "Code: 36. DB::Exception: Bad value 'secret'. (BAD_ARGUMENTS)",
  };
  const cancelled = { ...job, id: 3, status: 'CANCELED', dependencies: [2], enqueuedUs: 0, startedUs: 0 };
  const [good, bad, skipped] = [job, failed, cancelled].map((each) => jobRecords(each, start, config));
  expect(good).toMatchObject({
    log: undefined,
    span: { error: undefined, startUs: 150, attributes: [{ 'clickhouse.job.queue_wait_us': 20 }] },
  });
  expect(bad.log!.body).toBe('load table a.b: Code: 36. DB::Exception: Bad value ?. (BAD_ARGUMENTS)');
  expect(skipped.span).toMatchObject({ error: 'CANCELED', startUs: 190, links: [{ spanId: bad.span!.spanId }] });
  expect(startRecords([job, failed, cancelled], start).span).toMatchObject({
    startUs: 100,
    endUs: 190,
    error: '2 jobs failed or were cancelled',
  });
});

test('the start ends before a later CREATE DATABASE, however long its own pauses are', () => {
  const at = (name: string, second: number) => ({
    ...job,
    name,
    scheduledUs: second * 1e6,
    finishedUs: second * 1e6 + 50,
  });
  const jobs = [
    at('startup Atomic database later', 90),
    at('startup Atomic database system', 1),
    at('startup Atomic database default', 30),
    at('startup Atomic database shop', 30.5),
  ];
  expect(startRecords(jobsOfStart(jobs), start).span).toMatchObject({
    endUs: 30.5e6 + 50,
    attributes: [{ 'clickhouse.jobs': 3 }],
  });
});
