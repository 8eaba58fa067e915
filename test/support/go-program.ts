import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { binaryOf } from '../../scripts/build-go.mjs';
import { eventually } from './wait.js';

/** One run of a program that scripts/build-go.mjs builds. */
export class GoProgram {
  log = '';
  private readonly child: ChildProcess;

  private constructor(name: string, args: string[], env: Record<string, string>) {
    // The time limit ends one that a broken test leaves behind.
    this.child = spawn(binaryOf(name), args, {
      stdio: ['ignore', 'ignore', 'pipe'],
      env,
      timeout: 600_000,
      killSignal: 'SIGKILL',
    });
    this.child.stderr!.on('data', (chunk) => (this.log += chunk));
  }

  /** Resolves once the program has logged `readyLine`. */
  static async start(
    name: string,
    args: string[],
    readyLine: string,
    env: Record<string, string> = {},
  ): Promise<GoProgram> {
    const program = new GoProgram(name, args, env);
    const ready = () => program.log.includes(readyLine);
    await eventually(() => ready() || program.child.exitCode !== null).catch(() => {});
    if (ready()) return program;
    await program.kill();
    throw new Error(`${name} did not start: ${program.log}`);
  }

  /** Ends it with no chance to flush. */
  async kill(): Promise<void> {
    if (this.child.exitCode === null && this.child.kill('SIGKILL')) await once(this.child, 'exit');
  }
}
