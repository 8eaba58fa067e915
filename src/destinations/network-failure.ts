import { explainNetworkError } from '../net/explain.js';
import { ProxyError } from '../net/proxy.js';
import { wasNeverSent } from '../net/request.js';
import type { Outcome } from './destination.js';

/** The outcome of a request that got no answer from the backend. */
export function classifyNetworkError(url: string, error: unknown): Outcome {
  const message = explainNetworkError(url, error);
  const status = error instanceof ProxyError ? error.status : undefined;
  if (status !== undefined && status < 500 && status !== 408 && status !== 429) return { kind: 'hold', message };
  return { kind: 'retry', message, notStored: wasNeverSent(error) };
}
