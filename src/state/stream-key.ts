/** The signals that rows give. */
export const ROW_SIGNALS = ['traces', 'logs'] as const;
export type RowSignal = (typeof ROW_SIGNALS)[number];

export interface StreamKey {
  source: string;
  destination: string;
  node: string;
  table: string;
}

/** Matches a `StreamKey` that is bound by name. */
export const IS_KEY = 'source = :source AND destination = :destination AND node = :node AND tbl = :table';

/** Only the key's own fields, since SQLite takes an object's other fields for parameters too. */
export const keyOf = ({ source, destination, node, table }: StreamKey): StreamKey => ({
  source,
  destination,
  node,
  table,
});
