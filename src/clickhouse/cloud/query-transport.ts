import { randomUUID } from 'node:crypto';
import type { SourceConfig } from '../../config/schema.js';
import { createAgent } from '../../net/agent.js';
import { excerpt, explainNetworkError, showUrl } from '../../net/explain.js';
import { collect, open } from '../../net/request.js';
import { redact } from '../../redact.js';
import { Asleep, serverError, SourceError } from '../errors.js';
import { sign } from '../own.js';
import { FORMAT, type Transport } from '../transport.js';
import { keyAuth, type CloudConfig } from './api.js';

function refusal(address: string, status: number, text: string): Error {
  if (status === 206 && /Confirm wake service/i.test(text)) return new Asleep('the service is idle');
  if (status === 206 && /Service is stopped/i.test(text)) return new Asleep('the service is stopped');
  // The shape of a SQL error is not documented, so its code is looked for in whatever comes.
  if (/Code: \d+/.test(text)) return serverError(text.replace(/\\[nt]/g, ' '));
  const code = Number(/"code": ?"?(\d+)/.exec(text)?.[1]) || undefined;
  const answer = `${address} answered ${status}: ${excerpt(text, 300)}`;
  if ([401, 403, 404].includes(status)) {
    return new SourceError(
      `${answer}. Check cloud.service_id, key_id and key_secret, and that the key is bound to the service's query endpoint with the role sql_console_read_only.`,
      code,
    );
  }
  return Object.assign(new SourceError(answer, code), { silent: /Timeout error/.test(text) });
}

/** SQL through ClickHouse Cloud's Query API, which needs an API key and no database user. */
export function createQueryApiTransport(config: SourceConfig, cloud: CloudConfig): Transport {
  const url = `${cloud.query_url}/service/${encodeURIComponent(cloud.service_id)}/run?format=${FORMAT}`;
  const agent = createAgent(url, config.tls, { keepAlive: false });
  const headers = {
    authorization: keyAuth(cloud),
    'content-type': 'application/json',
    'x-service-type': 'clickhouse',
    'auth-provider': 'custom',
  };
  return {
    address: showUrl(url),
    async request(sql, signal) {
      const body = Buffer.from(JSON.stringify({ runId: randomUUID(), sql: sign(sql) }));
      const response = await open({ url, agent, headers, body, signal }).catch((error: unknown) => {
        throw new SourceError(explainNetworkError(url, error));
      });
      if (response.statusCode === 200) return response;
      const answer = await collect(response, 65_536);
      throw refusal(showUrl(url), answer.status, redact(answer.body.toString()));
    },
    close: () => agent.destroy(),
  };
}
