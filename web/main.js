import { byId, fill } from './dom.js';
import { showStatus, showVerdict } from './status.js';
import { showShapes, showUsage } from './usage.js';

const REFRESH_MS = 3000;
const TIMEOUT_MS = 10_000;

const picker = byId('node');
let readingShapesOf;

async function get(path, signal = AbortSignal.timeout(TIMEOUT_MS)) {
  const response = await fetch(path, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** The choice is kept in the address, so that a link leads to the same node. */
function showNodes({ charted, collects }) {
  const options = charted.map((each) => new Option(`${each.source} · ${each.node}`, String(new URLSearchParams(each))));
  fill(picker, ...options);
  if (options.some(({ value }) => `#${value}` === location.hash)) picker.value = location.hash.slice(1);
  picker.hidden = byId('usage').hidden = options.length === 0;
  byId('no-usage').hidden = options.length > 0;
  byId('no-usage').textContent = collects ? 'No node has been sampled yet.' : 'Metrics are switched off in the config.';
}

/** On its own, because a slow server must not hold up the rest of the page. */
async function refreshShapes(node) {
  if (readingShapesOf === node) return;
  readingShapesOf = node;
  const report = await get(`api/shapes?${node}`, null).catch(() => ({ shapes: [], note: 'Could not be read.' }));
  if (readingShapesOf === node) readingShapesOf = undefined;
  if (picker.value === node) showShapes(report);
}

async function refreshNode() {
  const node = picker.value;
  if (!node) return;
  void refreshShapes(node);
  const usage = await get(`api/usage?${node}`);
  if (picker.value === node) showUsage(usage);
}

async function refresh() {
  if (document.hidden) return;
  try {
    const status = await get('api/status');
    showStatus(status);
    showNodes(status);
    await refreshNode();
    document.body.classList.remove('stale');
  } catch {
    showVerdict('bad', 'The agent does not answer');
    document.body.classList.add('stale');
  }
}

picker.addEventListener('change', () => {
  history.replaceState(null, '', `#${picker.value}`);
  showShapes({ shapes: [], note: 'Reading…' });
  void refresh();
});
document.addEventListener('visibilitychange', refresh);

showShapes({ shapes: [], note: 'Reading…' });
async function keepRefreshing() {
  await refresh();
  setTimeout(keepRefreshing, REFRESH_MS);
}
void keepRefreshing();
