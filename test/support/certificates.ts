import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A CA in `directory`, and a certificate for localhost from it that serves both ends of mutual TLS. */
export function makeCertificates(directory: string) {
  const create = (name: string, more: string) =>
    execFileSync(
      'openssl',
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=${name} -keyout ${name}.key -out ${name}.pem${more}`.split(
        ' ',
      ),
      { cwd: directory, stdio: 'ignore' },
    );
  create('ca', '');
  create(
    'localhost',
    ' -CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -addext basicConstraints=CA:FALSE',
  );
  const tls = {
    ca_file: join(directory, 'ca.pem'),
    cert_file: join(directory, 'localhost.pem'),
    key_file: join(directory, 'localhost.key'),
  };
  return {
    tls,
    server: {
      ca: readFileSync(tls.ca_file),
      cert: readFileSync(tls.cert_file),
      key: readFileSync(tls.key_file),
      requestCert: true,
    },
  };
}
