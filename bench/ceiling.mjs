// Fetches what a statement returns, and throws it away.
import { readFileSync } from 'node:fs';
import http from 'node:http';

const [url, sqlFile, rows] = process.argv.slice(2);
let lines = 0;
http
  .request(url, { method: 'POST' }, (response) => {
    response.on('data', (chunk) => {
      for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) lines++;
    });
    response.on('end', () => (process.exitCode = lines === Number(rows) ? 0 : 1));
  })
  .end(readFileSync(sqlFile));
