import type http from 'node:http';
import { isIPv6, type Socket } from 'node:net';
import tls from 'node:tls';
import { Agent, type AgentConnectOpts } from 'agent-base';
import { HttpProxyAgent } from 'http-proxy-agent';
import { openTunnel, proxyFailure, type Proxy } from './proxy.js';

/** Node leaves a request that has no socket yet waiting when it is aborted, and when its agent is destroyed. */
class PendingConnections {
  private readonly pending = new Set<AbortController>();

  /** Gives `connect` a signal that fires when the request is destroyed, and at `abortAll`. */
  async open(request: http.ClientRequest, connect: (signal: AbortSignal) => Promise<Socket>): Promise<Socket> {
    const attempt = new AbortController();
    const destroy = request.destroy.bind(request);
    request.destroy = (error) => {
      if (this.pending.has(attempt)) attempt.abort();
      return destroy(error);
    };
    if (request.destroyed) attempt.abort();
    this.pending.add(attempt);
    try {
      return await connect(attempt.signal);
    } finally {
      this.pending.delete(attempt);
    }
  }

  abortAll(): void {
    for (const attempt of this.pending) attempt.abort();
  }
}

/** Reaches an https:// address through a proxy. */
export class TunnelAgent extends Agent {
  private readonly connections = new PendingConnections();

  constructor(
    private readonly proxy: Proxy,
    keepAlive: boolean,
    private readonly tlsOptions: tls.SecureContextOptions,
  ) {
    super({ keepAlive });
    this.protocol = 'https:';
  }

  async connect(request: http.ClientRequest, options: AgentConnectOpts): Promise<Socket> {
    const { host = '', port, servername } = options as tls.ConnectionOptions;
    const address = `${isIPv6(host) ? `[${host}]` : host}:${port}`;
    const socket = await this.connections.open(request, (signal) => openTunnel(this.proxy, address, signal));
    return tls.connect({ ...this.tlsOptions, socket, host, servername });
  }

  override destroy(): void {
    this.connections.abortAll();
    super.destroy();
  }
}

/** Hands each request for an http:// address to a proxy. */
export class ForwardAgent extends HttpProxyAgent<string> {
  private readonly connections = new PendingConnections();

  constructor(
    private readonly via: Proxy,
    keepAlive: boolean,
  ) {
    super(via.origin, { keepAlive, headers: via.headers });
  }

  override connect(...[request, options]: Parameters<HttpProxyAgent<string>['connect']>): Promise<Socket> {
    return this.connections.open(request, (signal) => {
      // The library reads these options before it first waits, so each connection gets its own signal.
      this.connectOpts = { ...this.connectOpts, signal } as typeof this.connectOpts;
      return super.connect(request, options).catch((error: unknown) => {
        throw proxyFailure(this.via, error, signal.aborted);
      });
    });
  }

  override destroy(): void {
    this.connections.abortAll();
    super.destroy();
  }
}
