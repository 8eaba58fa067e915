// From 26.8, an asynchronous metric that has a value for each core, disk or device is one row, with a map of those
// values. Before that each value was a row. `asynchronous_metrics_key_values_mode` makes a server give either or both.

/** A row's map, which is empty where the table has no such column. COLUMNS() then stands for nothing. */
export const KEY_VALUES = "tupleElement(tuple(COLUMNS('^key_values$'), CAST(map(), 'Map(String, Float64)')), 1)";

/**
 * The name that the value under `key` had as a row, by the rules of the server's getLegacyAsynchronousMetricName().
 * A metric that never had such a name is treated like most of those that did.
 */
export const legacyNameSql = (key: string): string => `multiIf(
  match(metric, '^OS.+TimeCPU$') OR (metric = 'Temperature' AND match(${key}, '^[0-9]+$')), concat(metric, ${key}),
  metric IN ('EDACCorrectable', 'EDACUncorrectable'), concat('EDAC', ${key}, '_', substring(metric, 5)),
  metric = 'AsyncLoggingQueueSize', concat('AsyncLogging', ${key}, 'QueueSize'),
  metric IN ('DeadBlobsQueueEstimate', 'MissingBlobsQueueEstimate'), concat(${key}, metric),
  concat(metric, '_', ${key}))`;
