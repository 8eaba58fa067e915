-- After reader.sql, for a source with `cluster` and for ClickHouse Cloud.

-- For clusterAllReplicas. readonly = 1 still forbids remote() and all writes.
GRANT REMOTE ON *.* TO chtail;
