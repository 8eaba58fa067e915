-- After reader.sql, for a source with `cluster` and for ClickHouse Cloud.

-- For clusterAllReplicas; readonly = 1 forbids remote() and writes. A server before 25.6 may deny a read-only user
-- the table functions of a cluster read. `chtail check` then asks for readonly = 2 and CREATE TEMPORARY TABLE.
GRANT REMOTE ON *.* TO chtail;
