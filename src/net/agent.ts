import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import type { TlsConfig } from '../config/schema.js';
import { ForwardAgent, TunnelAgent } from './proxy-agents.js';
import { proxyFor } from './proxy.js';

export interface TlsMaterial {
  ca?: Buffer;
  cert?: Buffer;
  key?: Buffer;
}

export function readTls({ ca_file, cert_file, key_file }: TlsConfig): TlsMaterial {
  return {
    ...(ca_file && { ca: readFileSync(ca_file) }),
    ...(cert_file && { cert: readFileSync(cert_file) }),
    ...(key_file && { key: readFileSync(key_file) }),
  };
}

export function isLoopback(hostname: string): boolean {
  return /^(localhost|127(\.\d+){3}|\[?::1\]?)$/i.test(hostname);
}

/** An aborted request ends at once, also while it waits for a proxy. So do all requests when the agent is destroyed. */
export function createAgent(url: string, tls: TlsConfig, { keepAlive }: { keepAlive: boolean }): http.Agent {
  const proxy = proxyFor(url);
  if (!url.startsWith('https:')) return proxy ? new ForwardAgent(proxy, keepAlive) : new http.Agent({ keepAlive });
  return proxy ? new TunnelAgent(proxy, keepAlive, readTls(tls)) : new https.Agent({ keepAlive, ...readTls(tls) });
}
