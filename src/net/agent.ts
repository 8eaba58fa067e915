import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { HttpProxyAgent } from 'http-proxy-agent';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { getProxyForUrl } from 'proxy-from-env';
import type { TlsConfig } from '../config/schema.js';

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

/** The proxy that HTTP_PROXY, HTTPS_PROXY and NO_PROXY choose for an address. */
export function proxyFor(url: string): string | undefined {
  return getProxyForUrl(url) || undefined;
}

/** The library applies its own TLS options to the proxy only; the server behind it needs them on each connection. */
class TunnelAgent extends HttpsProxyAgent<string> {
  constructor(
    proxy: string,
    keepAlive: boolean,
    private readonly tls: TlsMaterial,
  ) {
    super(proxy, { keepAlive });
  }

  override connect(...[request, options]: Parameters<HttpsProxyAgent<string>['connect']>) {
    return super.connect(request, { ...options, ...this.tls });
  }
}

export function createAgent(url: string, tls: TlsConfig, { keepAlive }: { keepAlive: boolean }): http.Agent {
  const proxy = proxyFor(url);
  if (!url.startsWith('https:'))
    return proxy ? new HttpProxyAgent(proxy, { keepAlive }) : new http.Agent({ keepAlive });
  return proxy ? new TunnelAgent(proxy, keepAlive, readTls(tls)) : new https.Agent({ keepAlive, ...readTls(tls) });
}
