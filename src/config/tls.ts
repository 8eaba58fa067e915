import { readableFile } from './paths.js';
import { keys, rules, section } from './sections.js';

export const tls = section(
  keys({
    ca_file: readableFile.optional().describe("PEM certificates to trust instead of Node's built-in ones."),
    cert_file: readableFile.optional().describe('A PEM client certificate, for mutual TLS.'),
    key_file: readableFile.optional().describe('The PEM private key of `cert_file`.'),
  }).check(
    rules(({ has, report }) => {
      if (has('cert_file') && !has('key_file')) report('cert_file', 'needs its private key. Set `key_file` too.');
      if (has('key_file') && !has('cert_file')) report('key_file', 'needs its certificate. Set `cert_file` too.');
    }),
  ),
)
  .prefault({})
  .describe('Certificates for an `https` address.');

export function usesTls(files: object | undefined): boolean {
  return Object.keys(files ?? {}).length > 0;
}
