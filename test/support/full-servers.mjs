import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** The Python wheel that contains each server. Those of chdb-core have only the embedded one. */
export const WHEELS = { 24.8: 'chdb==3.3.0', 25.8: 'chdb==3.7.2', 26.11: 'chdb-core==26.11.1' };

/** It is outside the checkout, so that a fresh clone reuses it. */
export const wheelDirectory = (version) =>
  resolve(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'chtail', WHEELS[version].replace('==', '-'));
