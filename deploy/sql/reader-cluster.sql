-- After reader.sql, for a source with `cluster` and for ClickHouse Cloud.

-- For clusterAllReplicas. Old and new servers take this spelling, and readonly = 1 forbids remote() and writes.
GRANT REMOTE ON *.* TO chtail;
