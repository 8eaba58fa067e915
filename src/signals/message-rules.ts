/**
 * The server's sentences for common errors, by error code. They keep an error readable where text_log has no format
 * string for it, and they say what an argument is where its neighbouring words do not. A sentence may be only the start
 * of the server's, and may continue where another ends.
 *
 * - `{a|b}` is one of several fixed texts.
 * - `{name}`, `{grant}`, `{host}`, `{address}` (a host with its port),
 *   `{path}` (in Keeper, or a part's), `{time}` and `{n}` (a count or a limit) stay, even if the query has them in a literal.
 * - `{word}` is a name that the server does not know. It stays unless it came from a literal or from row data.
 * - `{names}` is a list of names, which stays unless one came from a literal.
 * - `{url}` keeps its scheme and host, and `{syntax}` is the parser's list of what it expected.
 * - `{value}` is masked, and `{text}` is judged word by word.
 */
export const MESSAGE_RULES: readonly { codes: number[] | 'any'; sentences: string[] }[] = [
  {
    codes: 'any',
    sentences: [
      'Received from {address}, {host}. DB::Exception',
      'Received from {address}',
      'There was an error on [{address}]',
      'while executing function {word}',
      'while pushing to view {name}',
      'while reading column {name}',
      'while reading the value of key {name}',
      '{while reading |}from part {path} in table {name} located on disk {name} of type {name}',
      '{while reading |}from part {value} in table {name} located on disk {name} of type {name}',
      'from mark {n} with max_rows_to_read = {n}',
      'While reading or decompressing',
      'Unknown codec family code: {n}',
      'Detached part "{name}" not found',
      'Could not {update|load} external dictionary {name}{, leaving the previous version|}, next update is scheduled at {time}',
      'Could not {update|load} external dictionary {name}',
      'While executing {MergeTreeSelect|MergeTreeThread}(pool: {name}, algorithm: {name})',
      'While executing {Remote|Native|URL|File|S3|Numbers|NumbersRange|WaitForAsyncInsert}',
      'in file/uri {url}',
      'Column {n},{ |  |   }name: {name},',
      "Could not print diagnostic info because two last rows aren't in buffer (rare case)",
      'Buffer has gone, cannot extract information about what has been parsed',
      'Connection {refused|reset by peer} ({host}',
      '{local|remote} address: {address}',
      'Timeout: connect timed out: {host}',
      'Timeout exceeded while {reading from|writing to} socket ({peer: |}{host}',
      'while {reading from|writing to} socket ({peer: |}{host}',
      '{local|peer}: {address}',
      'while receiving packet from {host}',
      '{No address for host|Not found address of host|Host not found|Cannot resolve host}{: | (}{host}',
      'All {connection tries|attempts to get table structure} failed. Log',
      'e.code() = {n}',
      '{No space left on device|No such file or directory|Permission denied|Too many open files|Broken pipe}',
    ],
  },
  {
    codes: [8, 10, 15, 16, 46, 47, 50, 56, 57, 60, 63, 73, 81, 82, 115, 336, 701],
    sentences: [
      'Maybe you meant{: | }{names}',
      'Unknown {expression |table expression |expression or function |function |}identifier{: | }{word}',
      'Function with name {word} does not exist',
      'Unknown {function|table function|aggregate function|format|table engine|database engine|setting} {word}',
      'Unknown data type family: {word}',
      'Setting {word} is neither a builtin setting nor started with the prefix',
      '{Table|Database|Dictionary} {name} {does not exist|already exists}',
      "{Table|Database} {name} doesn't exist",
      'Requested cluster {name} not found',
      'No such column {name} in table {name}',
      'Cannot {add|find} column {name}',
      'Note: the query does not have the FROM clause. Did you forget to add it?',
    ],
  },
  { codes: [20], sentences: ["Number of columns doesn't match (source: {n} and result: {n})"] },
  {
    codes: [6, 26, 27, 33, 36, 38, 41, 53, 62, 70, 72, 117, 376, 457, 467, 675, 676, 691],
    sentences: [
      'Cannot parse {DateTime|Date|UUID|IPv4|IPv6} from String',
      'Cannot parse string {value} as {text}: syntax error at {begin of string|position}',
      'Note: there are {text} functions, which returns zero/NULL instead of throwing exception',
      'Cannot parse input: expected {text} before: {value}',
      'Cannot {parse|read} {date|datetime|boolean value|floating point value|DateTime} here: {value}',
      'Cannot parse expression of type {text} here: {value}',
      'Cannot parse {uuid|IPv4|IPv6} {value}',
      'Cannot convert string {value} to type',
      'Cannot load time zone {value}',
      'Time zone {value} is not supported. Use a name from `system.time_zones`',
      'Expected {text} after the value of column {name} of type {text} here: {value}',
      'Unknown element {value} for enum',
      'Value {value} cannot be parsed as {text} for query parameter {word}',
      'Value in column {text} cannot be safely converted into type',
      'Cannot read all data. Bytes read: {n}. Bytes expected: {n}',
      'Unknown field found while parsing {text} format: {value}',
      'Dictionary ({name}) not found',
    ],
  },
  { codes: [42], sentences: ["Number of arguments for function {name} doesn't match: passed {n}, should be {n}"] },
  {
    codes: [43],
    sentences: [
      'Illegal type {text} of argument {n} of function',
      'Arguments of function {name} do not match its signature',
    ],
  },
  {
    codes: [62],
    sentences: [
      'failed at position {n} {value}. Single quoted string is not closed: {value}',
      'Expected one of: {syntax}',
      '{Single|Double|Back} quoted string is not closed',
      'Unmatched parentheses',
      'Multi-statements are not allowed',
      'Max query size exceeded{ (can be increased with the `max_query_size` setting)|}',
    ],
  },
  {
    codes: [86, 499],
    sentences: [
      'Received error from remote server {url}. HTTP status code: {n}',
      'body: {value}',
      'HTTP response code: {n}',
    ],
  },
  {
    codes: [69],
    sentences: [
      'A call to function {name} would produce {value} array elements, which is greater than the allowed maximum of {n}',
    ],
  },
  { codes: [125], sentences: ['Scalar subquery returned more than one row'] },
  { codes: [131], sentences: ['Too many times to repeat ({value}), maximum is: {n}'] },
  {
    codes: [158, 161, 191, 307, 396],
    sentences: [
      'Limit for {rows|bytes|leaf rows} (controlled by {name} setting) exceeded',
      'Limit for {text} exceeded',
      '{max|current} {rows|bytes}: {n}',
      'has {n} rows, maximum: {n}',
      'Requested: {n}, maximum: {n}',
    ],
  },
  {
    codes: [159, 160],
    sentences: [
      'Timeout exceeded: elapsed {n} {seconds|ms}, maximum: {n}',
      'The maximum sleep time is {n} microseconds',
      'Estimated query execution time ({n} seconds) is too long. Maximum: {n}',
    ],
  },
  {
    codes: [164, 452],
    sentences: [
      'Cannot modify {name} setting in readonly mode',
      '{name}: Cannot execute query in readonly mode',
      "Setting {name} shouldn't be {greater|less} than {n}",
      'Setting {name} should not be changed',
    ],
  },
  { codes: [190], sentences: ['Arrays passed to {name} must have equal size'] },
  { codes: [167, 168], sentences: ['AST is too {big|deep}. Maximum: {n}'] },
  {
    codes: [192, 194, 497, 516],
    sentences: [
      '{name}: Authentication failed',
      'password is incorrect, or there is no user with such name',
      "{name}: Not enough privileges. To execute this query, it's necessary to have the grant {grant}",
    ],
  },
  {
    codes: [201, 202],
    sentences: [
      'Quota for user {name} for {n}s has been exceeded: {name} = {n}/{n}. Interval will end at {time}',
      'Name of quota template: {name}',
      'Too many simultaneous queries{| for all users}. {Current: |Maximum: }{n}',
      'Too many simultaneous queries for user {name}. Current: {n}',
    ],
  },
  {
    codes: [225, 242, 253, 285, 999],
    sentences: [
      'Table is in readonly mode{ (replica path: |: replica_path=}{path}',
      'Replica {path} already exists',
      'Number of alive replicas ({n}) is less than requested quorum ({n}/{n})',
      '{Session expired|Connection loss|Operation timeout|No node|Node exists}',
      'path{: | }{path}',
    ],
  },
  {
    codes: [232, 234, 235, 384],
    sentences: [
      '{Nobody has|No active replica has|No} part {name}',
      'Part {name} {does not exist on any replica|already exists}',
    ],
  },
  {
    codes: [241],
    sentences: [
      '{Query memory|User memory|(total) memory|Memory} limit{ (for query)| (for user)| (total)|} exceeded: would use {n}',
      'attempt to allocate chunk of {n}',
      '{current RSS|maximum}{: | }{n}',
      'OvercommitTracker decision',
    ],
  },
  { codes: [243], sentences: ['Cannot reserve {n}, not enough space'] },
  { codes: [248], sentences: ['Wrong number of fields in the partition expression: {n}, must be: {n}'] },
  {
    codes: [252],
    sentences: [
      'Too many parts ({n} with average size of {n}) in table {name}',
      'Too many parts ({n}){ in all partitions in total| in total|} in table {name}',
      'Too many partitions for single INSERT block (more than {n}). The limit is controlled by {name} setting',
      'Large number of partitions is a common misconception',
    ],
  },
  { codes: [277], sentences: ['Primary key ({names}) is not used and setting {name} is set'] },
  {
    codes: [341],
    sentences: [
      "Exception happened during execution of {mutation|mutations} {name} with part {name} reason: '",
      "'. This error maybe retryable or not. In case of unretryable error, mutation can be killed with KILL MUTATION query",
    ],
  },
  { codes: [359], sentences: ['Table or Partition in {name} was not dropped'] },
  {
    codes: [386],
    sentences: ['There is no supertype for types {text} because some of them are {text} and some of them are not'],
  },
  { codes: [427], sentences: ['OptimizedRegularExpression: cannot compile re2: {value}'] },
  { codes: [469], sentences: ['Constraint {name} for table {name} is violated at row {n}', 'Column values: {value}'] },
];
