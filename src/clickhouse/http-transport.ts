import { ClickHouseError, ClickHouseLogLevel, createClient } from '@clickhouse/client';
import type { SourceConfig } from '../config/schema.js';
import { codeOf, messageOf } from '../errors.js';
import { createAgent, isLoopback } from '../net/agent.js';
import { explainNetworkError, showUrl } from '../net/explain.js';
import { redact } from '../redact.js';
import { VERSION } from '../version.js';
import { serverError, SourceError } from './errors.js';
import { OWN_HEADERS, ownQueryId, sign } from './own.js';
import { FORMAT, type Transport } from './transport.js';

/** The longest delay that a timer takes. Silence is timed by the caller, which also covers the body. */
const NEVER = 2 ** 31 - 1;

function explain(url: string, error: unknown): SourceError {
  if (error instanceof ClickHouseError) return serverError(`Code: ${error.code}. ${error.message}`);
  if (codeOf(error)) return new SourceError(explainNetworkError(url, error));
  const text = redact(messageOf(error));
  if (/Code: \d+/.test(text)) return serverError(text);
  if (/is for clickhouse-client/.test(text)) {
    return new SourceError(`${showUrl(url)} is ClickHouse's native port. Use its HTTP port, usually 8123 or 8443.`);
  }
  // Removing the tags may bring together a header's name and its value.
  const excerpt = redact(text.replace(/<[^>]*>/g, ' '))
    .replace(/\s+/g, ' ')
    .trim()
    .slice(0, 200);
  return new SourceError(
    `${showUrl(url)} did not answer as ClickHouse does${excerpt && `: ${excerpt}`}. Check the url and any proxy in front of it.`,
  );
}

export function createHttpTransport(config: SourceConfig, url: string): Transport {
  const { origin, pathname, hostname, searchParams } = new URL(url);
  // A balancer routes by connection. A kept one would reach the same node for ever, and hide the others.
  const agent = createAgent(url, config.tls, { keepAlive: false });
  const clientOf = (compressed: boolean) =>
    createClient({
      url: origin,
      pathname,
      database: 'system',
      // The client puts these in the URL as they are, whether or not they are settings.
      clickhouse_settings: Object.fromEntries(searchParams),
      http_headers: { ...OWN_HEADERS, 'cache-control': 'no-cache' },
      username: config.username,
      password: config.password,
      application: `chtail/${VERSION}`,
      http_agent: agent,
      keep_alive: { enabled: false },
      request_timeout: NEVER,
      compression: { response: compressed },
      log: { level: ClickHouseLogLevel.OFF },
    });
  let client = clientOf(config.compression === 'auto' ? !isLoopback(hostname) : config.compression === 'gzip');
  const request: Transport['request'] = async (sql, signal) => {
    try {
      // The client's own row parser misses an error that follows status 200 on servers before 25.11.
      return (
        await client.exec({ query: sign(`${sql} FORMAT ${FORMAT}`), query_id: ownQueryId(), abort_signal: signal })
      ).stream;
    } catch (error) {
      // Where it is not the server's default, a read-only user may not ask for compression.
      if (!/modify 'enable_http_compression'/.test(messageOf(error))) throw explain(url, error);
      client = clientOf(false);
      return request(sql, signal);
    }
  };
  return { address: showUrl(url), request, close: () => agent.destroy() };
}
