import { defineConfig } from 'vitest/config';

const CPU_TESTS = 'test/versions/attribution.test.ts';

export default defineConfig({
  test: {
    testTimeout: 180_000,
    hookTimeout: 180_000,
    // Most tests wait on a server, so more workers than cores finish sooner.
    maxWorkers: 3,
    projects: [
      { extends: true, test: { name: 'unit', include: ['test/unit/**/*.test.ts'] } },
      { extends: true, test: { name: 'server', include: ['test/server/**/*.test.ts'] } },
      { extends: true, test: { name: 'extended', include: ['test/extended/**/*.test.ts'] } },
      { extends: true, test: { name: 'versions', include: ['test/versions/**/*.test.ts'], exclude: [CPU_TESTS] } },
      // These hold each interval against the kernel's clock, so they run when no other test competes for the cores.
      // An interval may be half a second long, so one stall of a shared machine can spoil a run, which is then repeated.
      { extends: true, test: { name: 'versions-cpu', include: [CPU_TESTS], sequence: { groupOrder: 1 }, retry: 2 } },
      { extends: true, test: { name: 'interop', include: ['test/interop/**/*.test.ts'] } },
      { extends: true, test: { name: 'browser', include: ['test/browser/**/*.test.ts'] } },
      { extends: true, test: { name: 'deploy', include: ['test/deploy/**/*.test.ts'] } },
    ],
  },
});
