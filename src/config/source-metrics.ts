import { duration, LONGEST_TIMER } from './duration.js';
import { flag, integer } from './fields.js';
import { re2Pattern } from './re2.js';
import { keys } from './sections.js';

export const metrics = keys({
  enabled: flag.prefault(true).describe('Whether to collect them.'),
  interval: duration('50ms', LONGEST_TIMER)
    .prefault('30s')
    .describe('How often attribution, counters and running work are read.'),
  structure_interval: duration('50ms', LONGEST_TIMER)
    .prefault('5m')
    .describe('How often parts, disks, replicas and dictionaries are read.'),
  include: re2Pattern
    .optional()
    .describe('Further server metrics by name, in RE2 syntax, such as `^ClickHouseProfileEvents_S3`.'),
  max_series: integer(1).prefault(500).describe('Series per node and metric; the rest go to an overflow series.'),
  top_queries: integer(0, 1000).prefault(10).describe('Query shapes reported each minute.'),
});
