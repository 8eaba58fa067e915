import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { isFull } from '../../support/clickhouse-config.js';
import type { ClickHouse, QueryOptions } from '../../support/clickhouse.js';
import { listen } from '../../support/wait.js';

// Statements and errors with a marker wherever a value can stand: in literals, in row data and in stored rows.

/** No name holds `zq` or 76543, and no message of the server's does. */
export const MARKER = /zq|(?<![\da-f])76543(?:2|000)/i;

export interface Case extends QueryOptions {
  /** `{t}` stands for the local table, and in a second run for the Distributed one. */
  sql: string;
  /** What the masked error, or else the masked statement, must hold. A pattern allows for wordings that differ between versions. */
  keeps?: (string | RegExp)[];
  /** It needs SQL users or replication, which the embedded server lacks, or a failed native login, which ends it. */
  full?: boolean;
  /** Has a server that can do so log the statistics of its filters. */
  predicates?: boolean;
  /** The span's name. */
  name?: string | RegExp;
}

const SETUP = [
  'CREATE DATABASE shop',
  'CREATE DATABASE `pay-eu`',
  'CREATE TABLE shop.people (id UInt64, email String, note String, format String) ENGINE = MergeTree ORDER BY id',
  `INSERT INTO shop.people VALUES (7654321, 'zqann@example.com', 'the table zqone isn''t user zqtwo', 'zq(x'),
    (7654322, 'zqbob@example.com', 'zqthree\` column zqfour', 'zq[y')`,
  "CREATE TABLE shop.everyone AS shop.people ENGINE = Distributed('default', shop, people, id)",
  'CREATE TABLE `pay-eu`.cards (id UInt64, pan String) ENGINE = MergeTree ORDER BY id',
  "CREATE TABLE shop.typed (id UInt8, day Date, uid UUID, ip IPv4, state Enum8('zqopen' = 1), code FixedString(2), price Decimal(4, 2)) ENGINE = Memory",
  "CREATE TABLE shop.checked (id UInt64, email String, CONSTRAINT has_at CHECK email LIKE '%zq@%') ENGINE = Memory",
  'CREATE TABLE shop.crowded (id UInt64) ENGINE = MergeTree ORDER BY id SETTINGS parts_to_throw_insert = 2',
  'SYSTEM STOP MERGES shop.crowded',
  'INSERT INTO shop.crowded VALUES (1)',
  'INSERT INTO shop.crowded VALUES (2)',
  'CREATE TABLE shop.by_mail (id UInt64, email String) ENGINE = MergeTree PARTITION BY email ORDER BY id',
  'CREATE TABLE shop.mutated ENGINE = MergeTree ORDER BY id AS SELECT * FROM shop.people',
  "CREATE TABLE shop.tagged (id UInt64, tags Map(String, String), at DateTime64(3, 'UTC')) ENGINE = MergeTree ORDER BY id",
  "INSERT INTO shop.tagged VALUES (1, {'zq1': 'zq4'}, 0)",
  'CREATE TABLE shop.incoming (email String) ENGINE = Null',
  'CREATE MATERIALIZED VIEW shop.parsed ENGINE = Memory AS SELECT toUInt8(email) AS n FROM shop.incoming',
  'CREATE TABLE shop.visits (id UInt64, email String) ENGINE = MergeTree ORDER BY id',
  'CREATE MATERIALIZED VIEW shop.daily ENGINE = MergeTree ORDER BY id AS SELECT id FROM shop.visits',
  "CREATE DICTIONARY shop.mails (id UInt64, email String) PRIMARY KEY id SOURCE(CLICKHOUSE(DB 'shop' TABLE 'people')) LAYOUT(FLAT()) LIFETIME(0)",
];

const FULL_SETUP = [
  "CREATE TABLE shop.copied (id UInt64) ENGINE = ReplicatedMergeTree('/tables/copied', 'r1') ORDER BY id",
  'CREATE USER clerk',
  'CREATE USER rationed',
  'CREATE QUOTA hourly FOR INTERVAL 1 YEAR MAX result_rows = 1 TO rationed',
  'GRANT SELECT ON shop.* TO rationed',
  'CREATE USER capped SETTINGS max_threads = 2 MAX 4',
];

const select = (list: string, ...keeps: (string | RegExp)[]): Case => ({ sql: `SELECT ${list} FROM {t}`, keeps });
const failing = (sql: string, ...keeps: (string | RegExp)[]): Case => ({ sql, keeps });
const limited = (sql: string, params: QueryOptions['params'], ...keeps: (string | RegExp)[]) => ({
  sql,
  params,
  keeps,
});

/** Where the corpus finds a port that is closed, and a web server that answers 403. */
export interface Ports {
  closed: number;
  web: number;
  native: number;
}

export const errors = ({ closed, web, native }: Ports): Case[] => [
  failing("SELECT emial FROM {t} WHERE note = 'zq1'", 'emial', /Maybe you meant: \['email'\]/),
  failing("SELECT lenght('zq1')", 'lenght', /Maybe you meant: \[.*'length'/),
  failing('SELECT * FROM shop.peple WHERE id = 7654321', 'shop.peple'),
  failing('DROP TABLE shop.peple', 'shop.peple', 'Maybe you meant shop.people?'),
  failing("SELECT 'zq1' FROM shp.people", 'Database shp does not exist', 'Maybe you meant shop?'),
  failing("SELECT 'zq1' SETTINGS max_thread = 7654321", 'max_thread', /max_threads/),
  failing("SELECT CAST('zq1' AS Strng)", 'Unknown data type family: Strng', "'String'"),
  failing("SELECT 'zq1' FORMAT JSONN", 'Unknown format JSONN'),
  failing('CREATE TABLE shop.x (id UInt8) ENGINE = MergeTre', 'Unknown table engine MergeTre', "'MergeTree'"),
  failing('SELECT * FROM numbrs(7654321)', 'Unknown table function numbrs'),
  failing('SELECT * FROM cluster(nowhere, shop.people) WHERE id = 7654321', /cluster 'nowhere' not found/),
  failing('CREATE TABLE shop.people (id UInt8) ENGINE = Memory', 'Table shop.people already exists'),
  failing('CREATE DATABASE shop', 'Database shop already exists'),
  failing(
    "ALTER TABLE shop.people ADD COLUMN email String DEFAULT 'zq1'",
    'email',
    'column with this name already exists',
  ),
  failing('ALTER TABLE shop.people DROP COLUMN mail', 'Cannot find column `mail` to drop'),
  failing('ALTER TABLE shop.people UPDATE id = 7654321 WHERE 1', 'Cannot UPDATE key column `id`'),
  failing("INSERT INTO shop.people (id, mail) VALUES (7654321, 'zq1')", 'No such column mail in table shop.people'),
  failing("INSERT INTO shop.people SELECT 7654321, 'zq1'", /Number of columns doesn't match.*2.*4/),
  failing(
    "SELECT email, countIf(note = 'zq1') FROM {t}",
    'email',
    'is not under aggregate function and not in GROUP BY',
  ),
  failing("SELECT id FROM {t} WHERE countIf(note = 'zq1') > 7654321", 'Aggregate function', 'is found in WHERE'),
  failing("SELECT 'zq1' AS a, 7654321 AS a", 'for alias a'),
  failing("SELECT `concat(email, 'zq1')` FROM {t}", /^Code: 47. .*identifier/),
  failing("SELECT x FROM (SELECT concat(email, 'zq1`zq2'), id + 7654321 FROM {t})", 'Unknown expression identifier'),
  failing("SELECT (SELECT email FROM {t} WHERE note != 'zq1')", 'Scalar subquery returned more than one row'),
  failing("SELECT 'zq1' UNION ALL SELECT 7654321, 2", /different number of columns/i),
  failing("SELECT 'zq1' FROM shop.people FINAL", "Storage MergeTree doesn't support FINAL"),
  failing("SELECT 'zq1' FROM shop.people SAMPLE 0.7654321", /doesn't support sampling/),
  select("email + 'zq1'", 'Illegal types String and String of arguments of function plus'),
  select("lower(email, 'zq1')", "Number of arguments for function lower doesn't match: passed 2, should be 1"),
  select("least(id, 'zq1', 7654321)", 'There is no supertype for types', 'UInt64'),
  select('toUInt8(email)', 'Cannot parse string ? as UInt8', 'toUInt8OrZero'),
  select('toUInt8(note)', 'as UInt8'),
  select('toFloat64(note)', 'Float64'),
  select('toDate(email)', /Cannot parse date/i),
  select('toDateTime(note)', /Cannot (parse|read) DateTime/i),
  select('parseDateTimeBestEffort(note)', 'Cannot read DateTime'),
  select("parseDateTime(email, '%Y zq1')", 'parseDateTime'),
  select('toUUID(note)', /Cannot parse uuid/i),
  select('toIPv4(note)', 'Cannot parse IPv4'),
  select('toIPv6(email)', 'Cannot parse IPv6'),
  select('toBool(note)', 'Cannot parse boolean value'),
  select('CAST(note AS Array(UInt8))', 'Array'),
  select("CAST(email AS Enum8('zqann@example.co' = 1))", 'Unknown element ? for enum'),
  select("CAST(toInt16(id % 7654321 + 76) AS Enum16('zq1' = 1))::String", 'Unexpected value ? in enum'),
  select("accurateCast(id, 'UInt8')", 'cannot be safely converted into type UInt8'),
  select('toDecimal32(id, 8)', /overflow/i),
  select('toFixedString(email, 2)', 'String too long for type FixedString'),
  select("CAST(nullIf(email, 'zqann@example.com') AS String)", 'Cannot convert NULL value to non-Nullable type'),
  select('intDiv(7654321, id - id)', 'Division by zero'),
  select('repeat(email, id)', 'Too many times to repeat (?), maximum is: 1000000'),
  select('range(id * 100)', 'greater than the allowed maximum of 500000000'),
  select('match(email, format)', /cannot compile re/i),
  select("match(email, '(zq1')", /cannot compile re/i),
  select("toDateTime(id, 'zq1/zq2')", /time zone/i),
  select('base58Decode(note)', /base58/i),
  select("JSONExtract(email, 'zq1', 'zq2')"),
  select("decrypt('aes-256-cbc', email, 'zq1')", 'Invalid key size'),
  select("dateDiff('zq1', now(), toDateTime(id))", 'dateDiff'),
  select('arrayMap((a, b) -> a, [id], [7654321, 2])', 'must have equal size'),
  select("tupleElement((id, 'zq1'), 'zq2')", 'Tuple'),
  select("format('{zq1} {', email)"),
  select("throwIf(id = 7654321, 'wrong password for table zq1: In scope zq2')", 'throwIf'),
  {
    ...select("throwIf(id > 0, 'Unknown table zq1', toInt32(60))", 'throwIf'),
    params: { allow_custom_error_code_in_throwif: 1 },
  },
  select("dictGet('shop.mails', 'email', id)", 'identifier should be less than'),
  select("dictGet('shop.nomails', 'email', id)", /Dictionary \(`shop.nomails`\) not found/),
  failing("SELECT id FROM {t} WHERE id = 'zq1 table zq2'", 'Cannot convert string', 'to type UInt64'),
  failing("SELECT least(at, 'zq1') FROM shop.tagged", "DateTime64(3, 'UTC')"),
  failing('SELECT lower(CAST(id AS Decimal(18,4))) FROM shop.people', ' Decimal(18, 4)'),
  failing("SELECT toUInt8(tags['zq1']) FROM shop.tagged"),
  failing('SELECT * FROM file("zq1/zq2.csv", CSV, \'a String\')'),
  failing('SELECT sleep(76543)', 'The maximum sleep time is 3000000 microseconds'),
  { sql: 'SELECT {pin:UInt8}', params: { param_pin: 'zq1 column zq2' }, keeps: ['cannot be parsed as UInt8', 'pin'] },
  failing("SELECT {pin:String}, 'zq1'", 'Substitution `pin` is not set'),

  limited(
    "SELECT * FROM {t} WHERE note != 'zq1'",
    { max_rows_to_read: 1 },
    /Limit for rows \(controlled by 'max_rows_to_read' setting\) exceeded, max rows: 1.00, current rows: 2.00/,
  ),
  limited("SELECT * FROM {t} WHERE note != 'zq1'", { max_result_rows: 1 }, 'Limit for result exceeded, max rows: 1.00'),
  limited("SELECT * FROM {t} WHERE note != 'zq1'", { max_bytes_to_read: 1 }, 'max bytes: 1.00 B'),
  limited("SELECT * FROM {t} WHERE note != 'zq1'", { max_columns_to_read: 1 }, 'Requested: 4, maximum: 1'),
  limited('SELECT email FROM {t} GROUP BY email', { max_rows_to_group_by: 1 }, 'has 2 rows, maximum: 1'),
  limited(
    "SELECT * FROM {t} WHERE note = 'zq1'",
    { force_primary_key: 1 },
    "Primary key (id) is not used and setting 'force_primary_key' is set",
  ),
  limited(
    "SELECT groupArray(number), 'zq1' FROM numbers(1e8)",
    { max_memory_usage: 1e6 },
    /would use [\d.]+ .iB.*maximum: 976.56 KiB/,
  ),
  limited(
    "SELECT count(), 'zq1' FROM system.numbers",
    { max_execution_time: 0.1 },
    /Timeout exceeded: elapsed [\d.]+ \w+, maximum: (0.1|100)/,
  ),
  limited("SELECT 'zq1', 'zq2 and more text than fits', 7654321", { max_query_size: 20 }, 'Max query size exceeded'),
  limited("SELECT ((('zq1' || 'zq2') || 'zq3') || 'zq4')", { max_ast_elements: 3 }, 'AST is too big. Maximum: 3'),
  limited(
    'INSERT INTO shop.by_mail SELECT id, email FROM shop.people',
    { max_partitions_per_insert_block: 1 },
    'Too many partitions for single INSERT block (more than 1)',
  ),
  limited(
    'DROP TABLE shop.crowded',
    { max_table_size_to_drop: 1 },
    'Table or Partition in shop.crowded was not dropped',
  ),
  failing(
    'INSERT INTO shop.crowded VALUES (7654321)',
    /Too many parts \(2 with average size of [\d.]+ B\) in table 'shop.crowded/,
  ),

  {
    sql: "SELECT 'zq1' SETTINGS max_threads = 7654321",
    user: 'viewer',
    keeps: ["Cannot modify 'max_threads' setting in readonly mode"],
  },
  {
    sql: "INSERT INTO shop.people (email) VALUES ('zq1')",
    user: 'viewer',
    keeps: ['viewer: Cannot execute query in readonly mode'],
  },
  {
    sql: "SELECT email FROM shop.people WHERE note = 'zq1'",
    user: 'clerk',
    full: true,
    keeps: ['clerk: Not enough privileges', /grant SELECT.* ON shop.people/],
  },
  {
    sql: "SELECT email FROM shop.people WHERE note != 'zq1'",
    user: 'rationed',
    full: true,
    keeps: ['Quota for user `rationed`', 'result_rows = 2/1', '`hourly`'],
  },
  {
    sql: 'SELECT 7654321 SETTINGS max_threads = 64',
    user: 'capped',
    full: true,
    keeps: ["Setting max_threads shouldn't be greater than 4"],
  },
  { sql: 'GRANT SELECT ON shop.* TO nobody', full: true, keeps: ['There is no role `nobody`'] },
  { sql: "CREATE USER clerk IDENTIFIED BY 'zq1'", full: true, keeps: ['`clerk`', 'already exists'] },
  {
    sql: `SELECT * FROM remote('127.0.0.1:${native}', shop.people, 'alice', 'zq1')`,
    full: true,
    keeps: ['alice: Authentication failed'],
  },
  failing(
    `SELECT * FROM remote('127.0.0.1:${closed}', shop.people) WHERE email = 'zq1'`,
    `Connection refused (127.0.0.1:${closed}`,
  ),
  failing(`SELECT * FROM url('http://127.0.0.1:${web}/zq1?token=zq2', CSV, 'a String')`, 'HTTP status code: 403'),
  failing(
    `SELECT * FROM url('http://zq1:zq2@127.0.0.1:${closed}/zq3', CSV, 'a String') SETTINGS http_max_tries = 1`,
    'Connection refused',
  ),
  failing("SELECT * FROM file('zq1/zq2.csv', CSV, 'a String')", /doesn't exist|Cannot stat|No such file/),
  failing("SELECT * FROM file('/zq1/table zq2.csv', CSV, 'a String')"),

  failing("SELEC 'zq1', 7654321 FROM shop.people", /Syntax error: failed at position [17] /, 'Expected one of: '),
  failing("SELECT * FROM shop.people WHERE email = 'O'Zq1 zq2'"),
  failing("SELECT * FROM shop.people WHERE email = 'zq1", 'Single quoted string is not closed'),
  failing("SELECT (7654321, 'zq1'", 'Unmatched parentheses'),
  failing("SELECT 'zq1'; SELECT 'zq2'", 'Multi-statements are not allowed'),
  failing('SELECT * FROM shop.people WHERE id = 1\nzq1,zq2 zq3'),
  failing('INSERT INTO shop.people\n7654321,zq1,zq2 zq3', 'Syntax error'),
  failing('INSERT INTO shop.people (id, email)\nzq1\tzq2', 'Syntax error'),
  failing('INSERT INTO shop.people {"email": zq1, zq2: `zq3`}', 'Syntax error'),
  failing('zq1,zq2,7654321\nzq3,zq4,7654322'),
  failing('INSRT INTO shop.people FORMAT CSV\n7654321,zq1'),
  failing('INSERT INTO shop.people FORMAT CSV\nzq1,table zq2,`zq3`,zq4', 'Cannot parse input: expected', 'at row 1'),
  failing(
    'INSERT INTO shop.people FORMAT TSV\n7654321\tzq1"s table zq2\tzq3\tzq4\nzq5\tzq6',
    'at row 2',
    /name: id, +type: UInt64/,
  ),
  failing(
    'INSERT INTO shop.people FORMAT JSONEachRow {"id": "zq1", "email": "zq2"}',
    'while reading the value of key id',
  ),
  limited(
    'INSERT INTO shop.people FORMAT JSONEachRow {"id": 7654321, "mail": "zq1"}',
    { input_format_skip_unknown_fields: 0 },
    'Unknown field found while parsing JSONEachRow format',
  ),
  failing(
    "INSERT INTO shop.people VALUES (7654321, 'zq1', 'zq2', 'zq3'), (zq4 table zq5",
    /(?:Cannot parse expression|after the value of column `id`) of type UInt64/,
  ),
  failing("INSERT INTO shop.people VALUES (7654321, zq1, `zq2`, 'zq3')"),
  failing('INSERT INTO shop.people FORMAT RowBinary zq1zq2zq3zq4', 'Cannot read all data'),
  failing('INSERT INTO shop.people FORMAT Native \u0001\u0001\u0003zq1\u0003zq2'),
  failing('INSERT INTO shop.people FORMAT Parquet zq1 zq2 zq3 zq4'),
  failing('INSERT INTO shop.typed (state) FORMAT CSV\nzqopem', 'Unknown element ? for enum'),
  failing('INSERT INTO shop.typed (code) FORMAT CSV\nzq1 zq2', 'Too large value for FixedString(2)'),
  failing('INSERT INTO shop.typed (price) FORMAT CSV\n7654321.5', /decimal value/i),
  failing('INSERT INTO shop.typed (uid) FORMAT TSV\nzq1 column zq2', /Cannot parse uuid/i),
  failing(
    "INSERT INTO shop.checked VALUES (7654321, 'zq1 table zq2')",
    'Constraint `has_at` for table shop.checked',
    'is violated at row 1',
  ),
  failing("INSERT INTO shop.incoming VALUES ('zq1')", 'while pushing to view shop.parsed'),
  limited(
    'INSERT INTO shop.people FORMAT CSV\nzq1,zq2',
    { async_insert: 1, wait_for_async_insert: 1 },
    'Cannot parse input',
  ),
  failing(
    'ALTER TABLE shop.mutated UPDATE note = toString(toUInt8(email) + 7654321) WHERE 1 SETTINGS mutations_sync = 1',
    /mutation_\d+.txt/,
    /all_1_1_0/,
    'as UInt8',
  ),
  failing("ALTER TABLE shop.people DROP PART 'all_9_9_0'", 'all_9_9_0'),
  failing(
    "ALTER TABLE shop.by_mail DROP PARTITION ('zq1', 7654321)",
    'Wrong number of fields in the partition expression: 2, must be: 1',
  ),
  { sql: "ALTER TABLE shop.copied FETCH PART 'all_7_7_0' FROM '/tables/copied'", full: true, keeps: ['all_7_7_0'] },
  {
    sql: "CREATE TABLE shop.twin (id UInt64) ENGINE = ReplicatedMergeTree('/tables/copied', 'r1') ORDER BY id",
    full: true,
    keeps: ['already exists'],
  },
  {
    sql: 'INSERT INTO shop.copied SETTINGS insert_quorum = 2 VALUES (7654321)',
    full: true,
    keeps: [/replicas \(1\) is less than requested quorum \(2/],
  },
  {
    sql: "ALTER TABLE shop.people ON CLUSTER default ADD COLUMN email String DEFAULT 'zq1'",
    full: true,
    keeps: ['column with this name already exists'],
  },
  failing('SYSTEM SYNC REPLICA shop.people', 'shop.people', 'is not replicated'),
  failing('DROP TABLE shop.mails', 'Cannot drop/detach dictionary shop.mails'),
  failing("BACKUP TABLE shop.people TO File('zq1')"),
  failing("RESTORE TABLE shop.people FROM File('zq1')"),
];

const named = (sql: string, name: string | RegExp, more: Partial<Case> = {}): Case => ({ sql, name, ...more });

/** The newest server would otherwise refuse a KILL that finds nothing. */
const MAY_KILL_NOTHING = { params: { compatibility: '24.8' } };

/** They succeed, in this order. */
export const STATEMENTS: Case[] = [
  { sql: "SELECT countIf(email = 'zq1'), sum(id + 7654321), 'zq2', 7654322, -7654323.5, ['zq3'] FROM {t}" },
  {
    sql: "SELECT concat(email, 'zq1`zq2\\'zq3\\\\', 'zq4') FROM {t} WHERE id IN (7654321, 7654322) ORDER BY note = 'zq5'",
  },
  {
    sql: 'SELECT id FROM {t} WHERE email = (SELECT max(email) FROM shop.people) AND id < (SELECT max(id) FROM shop.people)',
  },
  { sql: "SELECT arrayMap(x -> x || 'zq1', [email]), quantile(0.7654321)(id) FROM {t} GROUP BY email" },
  { sql: "SELECT id FROM {t} WHERE id GLOBAL IN (SELECT id FROM shop.people WHERE note LIKE '%zq1%')" },
  {
    sql: "WITH 'zq1' AS a SELECT a, $$zq2$$, x'7a71', 0x7654321 /* zq3 */ FROM {t} -- zq4",
    params: { log_comment: 'zq5' },
  },
  { sql: 'SELECT {a:String}, {b:UInt32} FROM {t}', params: { param_a: 'zq1', param_b: 7654321 } },
  named("SELECT id FROM `pay-eu`.cards WHERE pan = 'zq1'", 'SELECT pay-eu.cards'),
  named("INSERT INTO `pay-eu`.cards VALUES (7654321, 'zq1')", 'INSERT pay-eu.cards'),
  named("INSERT INTO shop.visits VALUES (7654321, 'zq1')", /^INSERT shop.visits\b/),
  named(
    "INSERT INTO visits SELECT id, format FROM people WHERE note != 'zq1' ORDER BY format DESC",
    /^INSERT shop.visits .*shop.people/,
    { params: { database: 'shop' } },
  ),
  named(
    "INSERT INTO shop.visits SELECT * FROM input('id UInt64, email String') FORMAT CSV\n7654321,zq1",
    /^INSERT shop.visits\b/,
  ),
  named('INSERT INTO shop.visits FORMAT CSV\n7654321,zq1', /^INSERT shop.visits\b/, {
    params: { async_insert: 1, wait_for_async_insert: 1 },
  }),
  named("INSERT INTO shop.everyone VALUES (7654323, 'zq1', 'zq2', 'zq3')", /^INSERT shop.everyone\b/, {
    params: { distributed_foreground_insert: 1 },
  }),
  named("INSERT INTO shop.by_mail VALUES (7654321, 'zq1')", 'INSERT shop.by_mail'),
  named(
    "INSERT INTO FUNCTION null('a String') SELECT email FROM shop.people WHERE note != 'zq1'",
    'INSERT null() shop.people',
  ),
  named(
    'CREATE TABLE shop.o__dbt_tmp_0a1b2c3d4e5f60718293a4b5c6d7e8f9 (n UInt8) ENGINE = Memory',
    'CREATE shop.o__dbt_tmp_(id)',
  ),
  {
    sql: "SELECT CASE WHEN id=0 THEN'zq1'ELSE'zq2'END AS kept, tRuE FROM {t}",
    keeps: ['THEN?ELSE?END AS kept, ? FROM'],
  },
  {
    sql: "SELECT concat(' AND zq1 = ', email, ') OR (zq2 ='), id*'7654321'::UInt64 AS kept FROM {t}",
    keeps: ['AS kept FROM'],
  },
  { sql: 'SELECT * FROM format(CSV, "zq1,zq2")' },
  { sql: 'SET param_a = zq1', params: { session_id: 'one' } },
  { sql: "SELECT id FROM shop.tagged WHERE tags['zq1 zq2,zq3)'] = 'zq4' AND id > 0", predicates: true },
  { sql: "SELECT id FROM shop.tagged WHERE tags['zq1'] = 'zq4' AND tags['zq2'] IN ('zq5', 'zq6')", predicates: true },
  named(
    "CREATE TABLE shop.made (id UInt64 DEFAULT 7654321 COMMENT 'zq1', s String) ENGINE = MergeTree ORDER BY id COMMENT 'zq2'",
    'CREATE shop.made',
  ),
  named(
    "CREATE OR REPLACE TABLE shop.made ENGINE = MergeTree ORDER BY id AS SELECT id, 'zq1' AS s FROM shop.people",
    'CREATE shop.made shop.people',
  ),
  named("CREATE VIEW shop.seen AS SELECT concat(email, 'zq1') FROM shop.people", /^CREATE shop.seen\b/),
  named('SELECT * FROM shop.seen', /^SELECT shop.people shop.seen$/),
  named(
    "CREATE MATERIALIZED VIEW shop.kept ENGINE = Memory AS SELECT id, 'zq1' AS s FROM shop.made",
    /^CREATE shop.kept\b/,
  ),
  named('SELECT count() FROM shop.daily WHERE id = 7654321', 'SELECT shop.daily'),
  named("CREATE TEMPORARY TABLE scratch AS SELECT 'zq1' AS s", /^CREATE/, { params: { session_id: 'one' } }),
  named("INSERT INTO scratch VALUES ('zq1')", /^INSERT/, { params: { session_id: 'one' } }),
  named("SELECT * FROM scratch WHERE s = 'zq1'", /^SELECT/, { params: { session_id: 'one' } }),
  named("SET log_comment = 'zq1', max_block_size = 7654321", 'SET', { params: { session_id: 'one' } }),
  named('USE shop', 'USE', { params: { session_id: 'one' } }),
  named("CREATE FUNCTION tagged AS x -> concat(x, 'zq1')", 'CREATE'),
  named('SELECT tagged(email) FROM shop.people', 'SELECT shop.people'),
  named("ALTER TABLE shop.made UPDATE s = 'zq1' WHERE id = 7654321 SETTINGS mutations_sync = 1", 'ALTER shop.made', {
    user: 'alice',
  }),
  named("ALTER TABLE shop.made ADD COLUMN c String DEFAULT 'zq1'", 'ALTER shop.made'),
  named("ALTER TABLE shop.by_mail DROP PARTITION 'zq1'", 'ALTER shop.by_mail'),
  named("DELETE FROM shop.made WHERE s = 'zq1'", 'DELETE shop.made', { user: 'bob' }),
  named('OPTIMIZE TABLE shop.made FINAL', 'OPTIMIZE shop.made'),
  named('CHECK TABLE shop.made', 'CHECK shop.made'),
  named('DESCRIBE TABLE shop.made', 'DESCRIBE shop.made'),
  named('EXISTS TABLE shop.made', 'EXISTS shop.made'),
  named('SHOW CREATE TABLE shop.made', 'SHOW shop.made'),
  named("SHOW TABLES FROM shop LIKE '%zq1%'", /^SHOW/),
  named("EXPLAIN SELECT id FROM shop.people WHERE email = 'zq1'", /^EXPLAIN/),
  named('EXPLAIN AST INSERT INTO shop.visits FORMAT CSV\n7654321,zq1', /^EXPLAIN/),
  named("KILL QUERY WHERE query = 'zq1'", /^KILL QUERY/, MAY_KILL_NOTHING),
  named("KILL MUTATION WHERE command = 'zq1'", /^KILL MUTATION/, MAY_KILL_NOTHING),
  named('SYSTEM STOP MERGES shop.made', /^SYSTEM/),
  named('DROP VIEW shop.kept', /^DROP shop.kept$/),
  named('RENAME TABLE shop.made TO shop.remade', /^RENAME shop.made shop.remade$/),
  named('EXCHANGE TABLES shop.remade AND shop.by_mail', /^EXCHANGE /),
  named('/* zq1 */ truncate shop.remade', 'TRUNCATE shop.remade'),
  named('DETACH TABLE shop.remade', 'DETACH shop.remade'),
  named('ATTACH TABLE shop.remade', 'ATTACH shop.remade'),
  named('DROP TABLE shop.remade', 'DROP shop.remade'),
  named("CREATE USER ann IDENTIFIED BY 'zq1' HOST NAME 'zq2'", 'CREATE', { full: true }),
  named("ALTER USER ann IDENTIFIED WITH plaintext_password BY 'zq1'", 'ALTER', { full: true }),
  named("CREATE ROW POLICY own ON shop.visits USING email = 'zq1' TO ann", 'CREATE', { full: true }),
  named('GRANT SELECT ON shop.* TO ann', 'GRANT', { full: true }),
  named('REVOKE SELECT ON shop.* FROM ann', 'REVOKE', { full: true }),
  named("CREATE NAMED COLLECTION store AS url = 'zq1', token = 'zq2'", 'CREATE', { full: true }),
  named(
    "CREATE TABLE shop.spread ON CLUSTER default (id UInt64, s String DEFAULT 'zq1') ENGINE = MergeTree ORDER BY id",
    'CREATE shop.spread',
    { full: true, user: 'alice' },
  ),
  named("ALTER TABLE shop.spread ON CLUSTER default DELETE WHERE s = 'zq1'", 'ALTER shop.spread', {
    full: true,
    user: 'alice',
  }),
];

/** Whether each of these runs depends on the version and its build. It is logged either way. */
const OTHER_LANGUAGES: [dialect: string, text: string][] = [
  ['prql', 'from people | filter email == "zq1@example.com"'],
  ['prql', 'from people\nfilter emial == "zq1"\nfilter note != """zq2 " zq3"""'],
  ['prql', "from people #zq1\nfilter note == r'zq2\\'"],
  ['kusto', 'people | where email == "zq1" and note != \'zq2\''],
  ['kusto', 'print guid(abcdefab-abcd-abcd-abcd-a7654321abcd), "zq1"'],
  ['kusto', 'people | where emial == @"zq1\\" or note == "zq2"'],
  ['promql', 'up{job="zq1", path=`zq2`}'],
  ['polyglot', 'SELECT "zq1" FROM people WHERE note = "zq2"'],
  ['trino', "SELECT U&'zq1\\', 'zq2' FROM people"],
  ['logsql', 'delete zq1 AND email:zq2'],
  ['clickhouse', 'SELECT * FROM kql(people | where email == "zq1")'],
  ['clickhouse', 'SELECT $a b$zq1$a b$, $-$ zq2 $-$'],
];

async function runOtherLanguages(server: ClickHouse): Promise<void> {
  const switches = await server.rows(
    "SELECT name FROM system.settings WHERE match(name, '^allow_experimental_.*(dialect|time_series_table)$')",
  );
  const params = { ...Object.fromEntries(switches.map(({ name }) => [name, 1])), database: 'shop' };
  for (const [i, [dialect, text]] of OTHER_LANGUAGES.entries()) {
    // Without its settings, a row does not say what its dialect was. These two can then pass for SQL.
    for (const log_query_settings of ['polyglot', 'trino', 'logsql'].includes(dialect) ? [1] : [1, 0])
      await server
        .sql(text, {
          params: { ...params, dialect, log_query_settings, query_id: `dialect-${i}-${log_query_settings}` },
        })
        .catch(() => {});
  }
}

export interface Ran extends Case {
  id: string;
  /** As the server sent it. */
  error: string | undefined;
}

/** Runs the corpus on a server that has a read-only user named `viewer`. */
export async function runCorpus(
  server: ClickHouse,
  params: QueryOptions['params'] = {},
): Promise<{ failed: Ran[]; succeeded: Ran[] }> {
  const full = isFull(server.options);
  for (const sql of [...SETUP, ...(full ? FULL_SETUP : [])]) await server.quietly(sql, { async_insert: 0 });
  const web = createServer((_, response) => response.writeHead(403).end('no entry for user zq1, table zq2'));
  const webPort = await listen(web);
  // Nothing listens on a client's own port, and nothing else can take it while the client is connected.
  const client = connect(webPort, '127.0.0.1');
  await once(client, 'connect');
  const ports = { web: webPort, closed: client.localPort!, native: server.options.tcpPort };

  async function run(prefix: string, cases: Case[]): Promise<Ran[]> {
    const ran: Ran[] = [];
    for (const [i, each] of cases.entries()) {
      if (each.full && !full) continue;
      for (const table of each.sql.includes('{t}') ? ['people', 'everyone'] : ['']) {
        const [id, sql] = [`${prefix}-${i}-${table}`, each.sql.replaceAll('{t}', `shop.${table}`)];
        // The cluster's one shard is this server, which must be asked like any other.
        const settings = each.user ? {} : { prefer_localhost_replica: 0, async_insert: 0, wait_end_of_query: 1 };
        const sampling = each.predicates && !full ? { predicate_statistics_sample_rate: 1 } : {};
        const error = await server
          .sql(sql, {
            ...each,
            params: { ...settings, ...sampling, ...each.params, ...(!each.user && params), query_id: id },
          })
          .then(
            (answer) => /Code: \d+\. DB::Exception[^]*/.exec(answer)?.[0],
            ({ message }: Error) => message,
          );
        ran.push({ ...each, id, sql, error });
      }
    }
    return ran;
  }

  try {
    await runOtherLanguages(server);
    return { failed: await run('error', errors(ports)), succeeded: await run('statement', STATEMENTS) };
  } finally {
    client.destroy();
    web.close();
    await server.flush();
  }
}
