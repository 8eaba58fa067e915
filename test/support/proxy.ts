import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { listen } from './wait.js';

/** Listens on loopback until the test ends. */
export async function serve(server: net.Server): Promise<number> {
  const sockets = new Set<net.Socket>();
  server.on('connection', (socket) =>
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket))),
  );
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return listen(server);
}

export async function httpServer(handle: http.RequestListener, tls?: https.ServerOptions): Promise<string> {
  return `${tls ? 'https' : 'http'}://127.0.0.1:${await serve(tls ? https.createServer(tls, handle) : http.createServer(handle))}`;
}

export function splice(client: net.Socket, port: number): void {
  const server = net.connect(port, '127.0.0.1');
  server.on('error', () => client.destroy());
  client.on('close', () => server.destroy());
  client.pipe(server).pipe(client);
}

/** Sends each connection to the next of `ports`, whether or not anything listens there. */
export async function balancer(ports: number[]): Promise<string> {
  let turn = 0;
  return `http://127.0.0.1:${await serve(net.createServer((client) => splice(client, ports[turn++ % ports.length])))}`;
}

/** A CONNECT proxy to loopback ports. */
export async function tunnel(): Promise<{ url: string; ports: Set<number> }> {
  const ports = new Set<number>();
  const server = http.createServer().on('connect', (request, client: net.Socket) => {
    const port = Number(request.url!.split(':').at(-1));
    ports.add(port);
    client.write('HTTP/1.1 200 OK\r\n\r\n');
    splice(client, port);
  });
  return { url: `http://127.0.0.1:${await serve(server)}`, ports };
}

export interface Relay {
  url: string;
  statements: string[];
  /** May answer in the server's place, and then returns true. */
  tamper?: (sql: string, answer: Buffer, response: http.ServerResponse) => boolean | Promise<boolean>;
}

/** Passes requests to a ClickHouse server, optionally behind TLS. */
export async function relay(target: string, tls?: https.ServerOptions): Promise<Relay> {
  const self: Relay = { url: '', statements: [] };
  const pass = async (request: http.IncomingMessage, response: http.ServerResponse) => {
    const sql = (await buffer(request)).toString();
    self.statements.push(sql);
    const answer = await fetch(target + request.url, {
      method: 'POST',
      body: sql,
      headers: { authorization: request.headers.authorization! },
    });
    const body = Buffer.from(await answer.arrayBuffer());
    if (!(await self.tamper?.(sql, body, response))) response.writeHead(answer.status).end(body);
  };
  self.url = await httpServer((request, response) => void pass(request, response).catch(() => response.destroy()), tls);
  return self;
}

/** Whether a statement of chtail's fetches a page of query_log. */
export const isQueryPage = (sql: string) => sql.includes('AS r_queryId') && sql.includes('query_log');
