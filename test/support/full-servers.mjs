import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** The release of the chdb wheel that contains each full server. */
export const WHEELS = { 24.8: '3.3.0', 25.8: '3.7.2' };

/** It is outside the checkout, so that a fresh clone reuses it. */
export const wheelDirectory = (version) =>
  resolve(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'chtail', `chdb-${WHEELS[version]}`);
