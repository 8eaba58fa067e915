import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { codeOf } from '../errors.js';
import { InvalidValue } from './problems.js';

const MAX_BYTES = 1024 * 1024;

/** A second read of a pipe would find it empty or wait for ever, so a reload gets what the first one found. */
const pipes = new Map<string, Buffer>();

/** The text of a file in UTF-8 or UTF-16, with `\n` line ends. Bytes that are neither become U+FFFD. */
export function readTextFile(file: string): string {
  const text = decode(pipes.get(file) ?? readSmallFile(file));
  if (text.includes('\0')) throw new InvalidValue('is not UTF-8 or UTF-16 text. Save it as UTF-8.');
  return text.replace(/^\uFEFF+/, '').replace(/\r\n?/g, '\n');
}

/** Reads up to the limit instead of asking for the size, because a pipe or a device has none. */
function readSmallFile(file: string): Buffer {
  const buffer = Buffer.allocUnsafe(MAX_BYTES + 1);
  let length = 0;
  let descriptor: number | undefined;
  let isRegular: boolean;
  try {
    descriptor = openSync(file, 'r');
    isRegular = fstatSync(descriptor).isFile();
    for (let read = -1; read !== 0 && length <= MAX_BYTES; length += read) {
      read = readSync(descriptor, buffer, length, buffer.length - length, null);
    }
  } catch (error) {
    throw new InvalidValue(explainUnreadable(codeOf(error)));
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
  if (length > MAX_BYTES) throw new InvalidValue('is larger than 1 MiB. Check that it is the right file.');
  const bytes = buffer.subarray(0, length);
  if (!isRegular) pipes.set(file, bytes);
  return bytes;
}

export function explainUnreadable(code: string | undefined): string {
  if (code === 'ENOENT') return `does not exist. Check the path; a relative one starts at ${process.cwd()}.`;
  if (code === 'EISDIR') return 'is a directory. Name a file.';
  if (code === 'EACCES') return 'may not be read. Give the user that runs chtail read access to it.';
  return `cannot be read (${code}). Check the path.`;
}

function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  // Without a byte-order mark, UTF-16 shows in the zero half of its first character.
  const littleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  if (littleEndian) return bytes.toString('utf16le');
  if (bigEndian && bytes.length % 2 === 0) return Buffer.from(bytes).swap16().toString('utf16le');
  return bytes.toString('utf8');
}
