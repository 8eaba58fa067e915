/**
 * Words that may stay in an exception's text whatever the query was: SQL keywords, and the plain English of which
 * ClickHouse's messages are made. None of them can be a secret.
 */
export const MESSAGE_WORDS: ReadonlySet<string> = new Set(
  `a about access across address after against aggregate aggregation alias all allocate allow allowed already also
  alter ambiguous among an and any are argument arguments array as asc at attach attempt attempts authentication
  available b background bad be because been before begin being below between block blocks both bound bounds bracket
  broken buffer but by bytes call called can cancel canceled cancelled cannot case cast character check checksum chunk
  clause client closed closing cluster code column columns comma concurrent condition connect connection constant
  constraint contains convert converted converting copying corrupted could count create cross current data database
  date db decimal deduplicated default delete denied depth desc detach diagnostic dictionary different directory disk
  distinct distributed division do does doesn't done dot double drop due duplicate during elapsed element else empty
  end engine enough entry enum eof errno error estimated exceeded exception execute executed executing execution exist
  existing exists expected explain expression extracted fail failed failure fetch field file final finished first for
  format found free from full function global got grant group happened has have having host identifier if ignored
  ilike illegal implemented in include incomplete incorrect index info initial input insert instead integer internal
  interval into invalid io is it it's its join keeper key kill killed large last left length less level like limit
  line lines list literal lock logical long lost many match materialized max maximum may maybe meant memory merge
  merged merges merging message metadata min minimum mismatch missing mode more most ms must mutation name necessary
  need nested network no node non not note nothing now null nullable number object of offset old on one only open
  opening operation operator optimize or order other out outer output over overflow parameter parameters parentheses
  parse parsed parsing part partition partitions parts password path peer per pipe please port position possible
  prewhere privileges processing pushing queries query queue quota quote quoted range rare reached read reading
  readonly reason receive received refused regexp remote replica replicas replicated request required requires reset
  resolve response result retry retryable returns right row rows running same scope sec second seconds select send
  server session set setting settings shard short should show significantly simultaneous single size slow slower small
  socket some source space specified specify stack stage start stat state still storage stream strerror string
  structure subquery substitution such support supported syntax system t table tables task than that the then there
  this threads throwing time timed timeout to token too total trace tried tries truncate try tuple two type types
  unable unavailable under unexpected union unknown unretryable unsupported until untracked update uri use used user
  using valid value values version view violated wait waiting was were when where which while will window with within
  without would write writing wrong you zero zookeeper aren't can't false functions happens isn't least manually print provided satisfied
  backup body committed completely config configuration datetime digits equal expressions greater inserts inside keys
  multiple passed requested
  directories role sampling sequence true always col comment official build kib mib gib tib`.split(/\s+/),
);
