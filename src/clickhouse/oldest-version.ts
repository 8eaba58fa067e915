import { isAtLeast } from './node.js';

export const OLDEST_VERSION = '24.8';

/** What to tell someone whose server is older than that. */
export const unsupportedNotice = (version: string): string | undefined =>
  isAtLeast({ version }, 24, 8)
    ? undefined
    : `ClickHouse ${version} is not supported: chtail needs ${OLDEST_VERSION} or later. On an older server the reader's profile may not apply, and lost rows may go unnoticed. Upgrade the server.`;
