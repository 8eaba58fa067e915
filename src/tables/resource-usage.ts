import { recorded, type Count, type RowOf } from '../clickhouse/columns.js';
import { literal } from '../clickhouse/sql.js';
import { rowAttributes, type RowAttributes } from '../signals/row-attributes.js';
import type { HasColumn } from './table.js';

export const ACTIVITIES = ['query', 'merge', 'mutation', 'replication', 'other'] as const;
export type Activity = (typeof ACTIVITIES)[number];

/** Without materialize(), the server reads the whole map again for each key, at three times the cost of a row. */
export const profileEvent = (has: HasColumn, name: string): string | false =>
  has('ProfileEvents') && `materialize(ProfileEvents)[${literal(name)}]`;

/** The kernel's figure where the server could read it, else user plus system time. */
export function cpuSql(has: HasColumn): string | false {
  const [virtual, user, system] = ['OSCPUVirtualTime', 'UserTime', 'SystemTime'].map((name) =>
    profileEvent(has, `${name}Microseconds`),
  );
  return has('ProfileEvents') && `if(${virtual} > 0, ${virtual}, ${user} + ${system})`;
}

export const usageColumns = (has: HasColumn) => ({
  cpuUs: recorded(cpuSql(has)),
  cpuWaitUs: recorded(profileEvent(has, 'OSCPUWaitMicroseconds')),
  ioWaitUs: recorded(profileEvent(has, 'OSIOWaitMicroseconds')),
  diskRead: recorded(profileEvent(has, 'OSReadBytes')),
  diskWrite: recorded(profileEvent(has, 'OSWriteBytes')),
  networkReceive: recorded(profileEvent(has, 'NetworkReceiveBytes')),
  networkSend: recorded(profileEvent(has, 'NetworkSendBytes')),
});

type UsageRow = RowOf<ReturnType<typeof usageColumns>> & { memory: Count };

const usageOf = rowAttributes<UsageRow, Activity>({
  'clickhouse.activity': (_, activity) => activity,
  'clickhouse.cpu_us': 'cpuUs',
  'clickhouse.cpu_wait_us': 'cpuWaitUs',
  'clickhouse.io_wait_us': 'ioWaitUs',
  'clickhouse.disk_read_bytes': 'diskRead',
  'clickhouse.disk_write_bytes': 'diskWrite',
  'clickhouse.network_receive_bytes': 'networkReceive',
  'clickhouse.network_send_bytes': 'networkSend',
  'clickhouse.memory_bytes': 'memory',
});

export const usageAttributes = (activity: Activity, row: UsageRow): RowAttributes => usageOf(row, activity);
