const STATEMENTS =
  `ALTER ATTACH BACKUP BEGIN CHECK COMMIT COPY CREATE DELETE DESC DESCRIBE DETACH DROP EXCHANGE EXECUTE EXISTS EXPLAIN FROM
  GRANT INSERT KILL MOVE OPTIMIZE PREPARE RENAME REPLACE RESTORE REVOKE ROLLBACK SELECT SET SHOW START SYSTEM TRUNCATE UNDROP UPDATE USE
  WATCH WITH`.split(/\s+/);

const KEYWORDS: ReadonlySet<string> = new Set([
  ...STATEMENTS,
  ...`ADD AFTER ALIAS ALL AND ANTI ANY ARRAY AS ASC ASOF BETWEEN BY CASE CLEAR CLUSTER CODEC COLLATE COLUMN COMMENT CONSTRAINT
  CROSS DATABASE DATABASES DAY DEFAULT DICTIONARY DISTINCT DIV ELSE END ENGINE EXCEPT FETCH FILL FINAL FIRST FLUSH FORMAT
  FULL FUNCTION GLOBAL GROUP HAVING HOUR IF ILIKE IN INDEX INNER INTERSECT INTERVAL INTO IS JOIN KEY LAST LEFT LIKE LIMIT
  MATERIALIZE MATERIALIZED MINUTE MOD MODIFY MONTH MUTATION NOT NULL NULLS OFFSET ON OR ORDER OUTER OVER PART PARTITION
  POPULATE PREWHERE PRIMARY PROJECTION QUALIFY QUERY REGEXP RELOAD RIGHT ROLE SAMPLE SECOND SEMI SETTING SETTINGS STOP
  SYNC TABLE TABLES TEMPORARY THEN TO TOP TOTALS TTL UNION USER USING VALUES VIEW WEEK WHEN WHERE WINDOW YEAR`.split(
    /\s+/,
  ),
]);

export const isKeyword = (word: string): boolean => KEYWORDS.has(word.toUpperCase());

/** Whether one letter was left out, added or changed, or two were swapped. */
function isOneEditApart(a: string, b: string): boolean {
  let same = 0;
  while (same < a.length && a[same] === b[same]) same++;
  const [x, y] = [a.slice(same), b.slice(same)];
  const swapped = x[0] === y[1] && x[1] === y[0] && x.slice(2) === y.slice(2);
  return swapped || x.slice(1) === y || x === y.slice(1) || x.slice(1) === y.slice(1);
}

const resembles = (word: string, keyword: string) =>
  word.length >= 4 && keyword.length >= 4 && isOneEditApart(word, keyword);

/** Only in capitals, because many first names are one letter away from a keyword. */
export const isMisspeltKeyword = (word: string): boolean =>
  /^[A-Z]+$/.test(word) && [...KEYWORDS].some((keyword) => resembles(word, keyword));

export function mayStartStatement(word: string): boolean {
  const upper = word.toUpperCase();
  return STATEMENTS.includes(upper) || STATEMENTS.some((keyword) => keyword.length >= 6 && resembles(upper, keyword));
}

export const TYPE_NAME =
  /^(?:(?:U?Int|Float|Decimal|Enum|IPv|DateTime|Date)\d*|(?:Fixed)?String|LowCardinality|Nullable|Array|Tuple|UUID|Bool|Map|JSON)$/;
