import { setFlagsFromString } from 'node:v8';

/** V8's defaults suit neither a small agent nor a stream of short-lived rows. */
export function tuneHeap(): void {
  // The heap may grow to four times what is live; one and a half times keeps a drain under 200 MB.
  setFlagsFromString('--heap-growing-percent=50');
  // Rows outlive one collection while they are sent, from which V8 would conclude that all belong in the old generation.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // Beside a busy server, the collector's helper threads mostly wait for each other.
  setFlagsFromString('--no-parallel-scavenge');
}
