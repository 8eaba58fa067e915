import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';
import { isatty } from 'node:tty';

/** The first signal asks `stop`; a second one ends the process at once. */
export function onShutdown(stop: () => void): void {
  let asked = false;
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => {
      if (asked) process.exit(1);
      asked = true;
      stop();
    });
  }
}

/** A write to a closed terminal fails, and Node aborts at its exit if it cannot restore the terminal's settings. */
function leaveTerminal(descriptors: number[]): void {
  process.stderr.on('error', () => {});
  for (const descriptor of descriptors) {
    closeSync(descriptor);
    // A file is opened on the lowest free descriptor, which is the one just closed.
    openSync(devNull, 'r+');
  }
}

/** What the signals sent to `chtail run` ask of it. */
export class ProcessSignals {
  private readonly stop = new AbortController();
  readonly stopping = this.stop.signal;
  private reloadIsWanted = false;
  private wake = (): void => {};

  constructor() {
    this.stopping.addEventListener('abort', () => this.wake());
    onShutdown(() => this.stop.abort());
    const terminals = [0, 1, 2].filter((descriptor) => isatty(descriptor));
    process.on('SIGHUP', () => {
      // A terminal that is closed also sends SIGHUP, and its descriptors then no longer count as a terminal's.
      const closed = terminals.filter((descriptor) => !isatty(descriptor));
      if (closed.length > 0) {
        leaveTerminal(closed);
        return this.stop.abort();
      }
      this.reloadIsWanted = true;
      this.wake();
    });
  }

  /** Whether a SIGHUP has come since the last call. Several count as one. */
  takeReload(): boolean {
    const wanted = this.reloadIsWanted;
    this.reloadIsWanted = false;
    return wanted;
  }

  /** Returns early if a signal asks for something. */
  async wait(ms: number): Promise<void> {
    if (this.reloadIsWanted || this.stopping.aborted) return;
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, ms);
      this.wake = () => (clearTimeout(timer), resolve());
    });
  }

  /** For an agent that has ended by itself. */
  end(): void {
    this.stop.abort();
  }
}
