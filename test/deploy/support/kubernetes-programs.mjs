import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** The conda-forge packages with the Kubernetes programs that the tests run. */
export const CONDA_PACKAGES = {
  'kubernetes-server': '1.34.3',
  'kubernetes-client': '1.34.3',
  'kubernetes-helm': '4.2.0',
  etcd: '3.4.16',
};

/** It is outside the checkout, so that a fresh clone reuses it. */
export const PROGRAMS_DIRECTORY = resolve(
  process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
  'chtail',
  `kubernetes-${Object.values(CONDA_PACKAGES).join('-')}`,
);
