import { isIPv6 } from 'node:net';
import { scalar, TEXTUAL } from './fields.js';
import { InvalidValue } from './problems.js';

export const listenAddress = scalar({ 'x-kind': 'host:port', type: TEXTUAL }, (input) => {
  const match = /^(?:http:\/\/)?(?:([\w.-]*|\[(.+)\]):)?(\d{1,5})\/?$/i.exec(input.trim());
  const [, host, ipv6, port] = match ?? [];
  if (!match || Number(port) > 65_535 || (ipv6 !== undefined && !isIPv6(ipv6))) {
    throw new InvalidValue('must be a port or host:port, such as 9464, ":9464", "127.0.0.1:9464" or "[::1]:9464".');
  }
  // A bare port stays private. The empty host of `:9464` means every IPv4 and IPv6 address, as it does in Prometheus.
  return `${host ?? '127.0.0.1'}:${Number(port)}`;
});
