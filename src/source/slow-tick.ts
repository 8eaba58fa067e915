/** How often the costlier checks run: once a minute, or sooner where polls are frequent. */
export const slowTickMs = (pollIntervalMs: number): number => Math.min(60_000, 12 * pollIntervalMs);
