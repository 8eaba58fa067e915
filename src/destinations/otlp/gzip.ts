import { constants, createGzip } from 'node:zlib';

/** Level 1 costs a third of the default, and memLevel 9 a tenth less again. */
export const GZIP_OPTIONS = { level: 1, memLevel: 9 };

/** One trip to the thread pool, each of which can cost the main thread its core. `zlib.gzip` makes a second, to end. */
export function compress(body: Uint8Array): Promise<Buffer> {
  // Room for all of the output, as a rule: a full chunk means another trip.
  const chunkSize = Math.max(1024, body.length >> 2);
  const gzip = createGzip({ ...GZIP_OPTIONS, chunkSize, flush: constants.Z_FINISH });
  const chunks: Buffer[] = [];
  gzip.on('data', (chunk: Buffer) => chunks.push(chunk));
  return new Promise<Buffer>((resolve, reject) => {
    gzip.on('error', reject).write(body, (error) => {
      // Reading emits whatever is still buffered.
      while (gzip.read() !== null);
      if (error) reject(error);
      else resolve(chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks));
    });
  }).finally(() => gzip.close());
}
