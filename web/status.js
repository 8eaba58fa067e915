import { byId, element, fill, table } from './dom.js';
import { clock, count, duration, lag } from './format.js';

/** As in the ChtailLagging alert. */
const LAGGING_SECONDS = 300;
const USAGE = '(usage)';
const TONES = { up: 'good', down: 'bad', paused: 'idle', starting: 'idle' };

const isLagging = ({ state, lag_seconds }) => state === 'active' && lag_seconds > LAGGING_SECONDS;

export function showVerdict(tone, text) {
  const verdict = byId('verdict');
  verdict.className = tone;
  if (verdict.textContent !== text) verdict.textContent = text;
  document.title = `${text} · chtail`;
}

function verdictOf({ obstacles, problems, sources, streams }) {
  if (obstacles.join() === 'starting') return ['idle', 'Starting'];
  if (obstacles.length > 0) return ['bad', `Not shipping: ${obstacles.join(', ')}`];
  if (problems.length > 0 || streams.some(({ set_aside }) => set_aside)) return ['warn', 'Shipping, with problems'];
  if (streams.some(isLagging)) return ['warn', 'Catching up'];
  return sources.every(({ state }) => state === 'paused')
    ? ['idle', `Paused: ${sources[0].reason}`]
    : ['good', 'Shipping'];
}

function problemItem({ subject: { source, node, table }, message, since }) {
  const where = element('b', '', [source, node, table].filter(Boolean).join(' · '));
  return element('li', '', where, ` ${message} `, element('span', 'muted', `since ${clock(since)}`));
}

function peer(tone, name, note) {
  return element('span', 'peer', element('i', tone), name, ' ', element('small', '', note));
}

function sourceItem({ name, state, nodes }) {
  const up = nodes.filter((node) => node.up).length;
  if (state !== 'up') return peer(TONES[state], name, state);
  if (up < nodes.length) return peer('warn', name, `${up} of ${nodes.length} nodes`);
  return peer('good', name, up === 1 ? '1 node' : `${up} nodes`);
}

/** The share of the servers' own count of queries that query_log has rows for. It is never rounded up to 100%. */
function coverageText(coverage) {
  const [queries, unlogged] = ['queries', 'unlogged'].map((field) =>
    coverage.reduce((sum, node) => sum + node[field], 0),
  );
  if (unlogged === 0) return queries === 0 ? '–' : `all ${count(queries)}`;
  return `${Math.floor((1000 * (queries - unlogged)) / queries) / 10}% of ${count(queries)}`;
}

/** What chtail's own statements take on the node where they take most. */
function ownCostText(cores) {
  return cores.length === 0 ? '–' : `${(100 * Math.max(...cores)).toFixed(1)}% of a core`;
}

function summary({ sources, destinations, streams, totals, coverage, own_cores }) {
  const item = (term, ...content) => element('div', '', element('dt', '', term), element('dd', '', ...content));
  const figure = (term, text, tone = '') => item(term, element('span', `figure ${tone}`, text));
  const loss = (term, value) => figure(term, count(value), value ? 'bad' : '');
  const shipped = streams.filter(({ state, destination }) => state === 'active' && destination !== USAGE);
  const longest = Math.max(...shipped.map(({ lag_seconds }) => lag_seconds));
  return [
    item('Sources', ...sources.map(sourceItem)),
    item(
      'Destinations',
      ...destinations.map(({ name, error }) => peer(error ? 'bad' : 'good', name, error ? 'failing' : '')),
    ),
    figure('Longest lag', shipped.length > 0 ? lag(longest) : '–', shipped.some(isLagging) ? 'warn' : ''),
    figure('Rows sent', count(totals.sent)),
    figure('Queries logged', coverageText(coverage), coverage.some(({ unlogged }) => unlogged > 0) ? 'warn' : ''),
    figure('Cost to the server', ownCostText(own_cores)),
    figure('Picked up late', count(totals.late)),
    loss('Refused', totals.refused),
    loss('Gaps', totals.gaps),
    loss('Server drops', totals.server_drops),
  ];
}

function lagCell(stream) {
  if (stream.state !== 'active') return element('span', 'muted', stream.state === 'gone' ? 'node gone' : 'paused');
  return element('span', isLagging(stream) ? 'warn' : '', lag(stream.lag_seconds));
}

function errorCell({ last_error, set_aside, set_aside_reason }) {
  const setAside = set_aside > 0 && `${count(set_aside)} records set aside: ${set_aside_reason}`;
  const text = [last_error, setAside].filter(Boolean).join(' ');
  return text ? element('span', 'bad', text) : element('span', 'muted', '–');
}

const STREAM_COLUMNS = [
  ['Source', '', ({ source }) => source],
  ['Node', '', ({ node }) => node],
  ['Table', '', ({ table }) => table],
  [
    'Destination',
    '',
    ({ destination }) => (destination === USAGE ? element('span', 'muted', 'usage metrics') : destination),
  ],
  ['Lag', 'number', lagCell],
  ['Rows sent', 'number', ({ destination, sent }) => (destination === USAGE ? '' : count(sent))],
  ['Newest row', 'number', ({ cursor }) => (cursor ? clock(cursor) : element('span', 'muted', '–'))],
  ['Last error', 'error', errorCell],
];

export function showStatus(status) {
  showVerdict(...verdictOf(status));
  byId('about').textContent = `version ${status.version} · up ${duration(Math.ceil(status.uptime))}`;
  fill(byId('problems'), ...status.problems.map(problemItem));
  fill(byId('summary'), ...summary(status));
  const troubled = (stream) => Boolean(stream.last_error || stream.set_aside || isLagging(stream));
  const streams = status.streams.toSorted((a, b) => troubled(b) - troubled(a));
  fill(byId('streams'), table(STREAM_COLUMNS, streams, 'None yet: no log table has been read.'));
}
