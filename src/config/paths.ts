import { accessSync, constants, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { codeOf } from '../errors.js';
import { type Field, oneLine, scalar } from './fields.js';
import { InvalidValue } from './problems.js';
import { explainUnreadable } from './text-file.js';

export function pathField<Value>(use: (absolutePath: string) => Value): Field<Value> {
  return scalar({ 'x-kind': 'path', type: 'string' }, (input) => {
    if (input.includes('-----BEGIN')) throw new InvalidValue('must be the path of a file, not its content.');
    const path = oneLine(input);
    if (path.startsWith('~/')) throw new InvalidValue('starts with ~, which only a shell expands. Write ${HOME}.');
    try {
      return use(resolve(path));
    } catch (error) {
      if (!(error instanceof InvalidValue)) throw error;
      // What does not look like a path may be the secret itself, put under the wrong key.
      const shown = /^\.{0,2}\/[\w./@ -]+$/.test(path) ? path : 'the file';
      throw new InvalidValue(`${shown} ${error.message}`);
    }
  });
}

export const readableFile = pathField((path) => {
  let isDirectory: boolean;
  try {
    accessSync(path, constants.R_OK);
    isDirectory = statSync(path).isDirectory();
  } catch (error) {
    throw new InvalidValue(explainUnreadable(codeOf(error)));
  }
  if (isDirectory) throw new InvalidValue(explainUnreadable('EISDIR'));
  return path;
});
