import { pino, type DestinationStream, type Logger } from 'pino';

export type { Logger };

/** JSON on stderr, or readable lines when that is a terminal. `copy` also gets each line, as JSON. */
export async function createLogger(level: string, copy?: DestinationStream): Promise<Logger> {
  const stderr = process.stderr.isTTY
    ? (await import('pino-pretty')).build({ destination: 2, sync: true, singleLine: true, ignore: 'pid,hostname' })
    : pino.destination({ dest: 2, sync: true });
  const options = {
    level,
    base: null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, {
    write(line) {
      stderr.write(line);
      copy?.write(line);
    },
  });
}
