/** Fires after `timeoutMs`, or never if that is 0. */
export function deadline(timeoutMs: number): AbortSignal {
  return timeoutMs > 0 ? AbortSignal.timeout(Math.ceil(timeoutMs)) : new AbortController().signal;
}

/** Stops waiting for work that others share, and that therefore goes on. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort, { once: true });
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
