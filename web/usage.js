import { ACTIVITIES, Chart } from './chart.js';
import { byId, clipped, element, fill, table } from './dom.js';
import { bytes, clock, count, decimal, duration } from './format.js';

const traffic = { format: (value) => `${bytes(value)}/s`, floor: 65_536, binary: true };
const charts = {
  cpu: new Chart(byId('cpu'), { format: decimal, floor: 0.1 }),
  memory: new Chart(byId('memory'), { format: bytes, floor: 2 ** 20, binary: true }),
  read: new Chart(byId('read'), traffic),
  write: new Chart(byId('write'), traffic),
};

/** `cost` has CPU seconds by activity, and `most` fills the bar. */
function bar(cost, most) {
  const parts = ACTIVITIES.filter((activity) => cost[activity] > 0).map((activity) => {
    const part = element('i', activity);
    part.style.width = `${(100 * cost[activity]) / most}%`;
    part.title = `${activity}: ${duration(cost[activity])}`;
    return part;
  });
  return element('div', 'bar', ...parts);
}

const cpuColumns = (rows) => [
  ['', 'share', (row) => bar(row, rows[0].cpu)],
  ['CPU', 'number', ({ cpu }) => duration(cpu)],
];
const failures = (failed) => element('span', failed ? 'bad' : 'muted', count(failed));
const spent = (seconds) => (seconds ? duration(seconds) : element('span', 'muted', '–'));

export function showUsage({ charts: data, costliest: { since, users, tables } }) {
  for (const [name, chart] of Object.entries(charts)) chart.show(data.times, data[name]);
  for (const label of document.querySelectorAll('.since')) label.textContent = `since ${clock(since * 1000, false)}`;

  const nameOf = ({ name }) => clipped('span', name);
  const userColumns = [
    ['User', 'name', nameOf],
    ...cpuColumns(users),
    ['Queries', 'number', ({ queries }) => count(queries)],
    ['Failed', 'number', ({ failed }) => failures(failed)],
  ];
  const tableColumns = [
    ['Table', 'name', nameOf],
    ...cpuColumns(tables),
    ['Merges', 'number', ({ merge }) => spent(merge)],
    ['Mutations', 'number', ({ mutation }) => spent(mutation)],
  ];
  fill(byId('users'), table(userColumns, users, 'No queries yet.'));
  fill(byId('tables'), table(tableColumns, tables, 'No work on a table yet.'));
}

export function showShapes({ shapes, note, readAt }) {
  const old = Date.now() - readAt > 90_000;
  byId('shapes-period').textContent = old ? `hour to ${clock(readAt, false)}` : 'last hour';
  const rows = shapes.map((shape) => ({ ...shape, cpu: shape.cpuUs / 1e6, query: shape.cpuUs / 1e6 }));
  const columns = [
    ['Query', 'name', ({ text, hash }) => clipped('code', text || `hash ${hash}`)],
    ...cpuColumns(rows),
    ['Calls', 'number', ({ calls }) => count(calls)],
    ['Failed', 'number', ({ errors }) => failures(errors)],
    ['Mean time', 'number', ({ durationMs, calls }) => duration(durationMs / 1000 / calls)],
    ['Read', 'number', ({ readBytes }) => bytes(readBytes)],
    ['Peak memory', 'number', ({ peakMemory }) => bytes(peakMemory)],
  ];
  fill(byId('shapes'), table(columns, rows, note ?? 'No queries in the last hour.'));
}
