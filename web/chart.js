import { element, fill } from './dom.js';
import { clock } from './format.js';
import uPlot from './uplot.js';

export const ACTIVITIES = ['query', 'merge', 'mutation', 'replication', 'other'];
const HEIGHT = 140;
const BINARY_STEPS = Array.from({ length: 60 }, (_, power) => 2 ** power);

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** Each activity's values on top of those before it. */
function stacked({ times, series }) {
  let below = times.map(() => null);
  return ACTIVITIES.map((activity) => {
    below = below.map((sum, i) => {
      const value = series[activity]?.[i] ?? null;
      return value === null ? sum : sum + value;
    });
    return below;
  });
}

/** A stacked area chart by activity. Its legend shows the newest values, or those under the pointer. */
export class Chart {
  #data = { times: [], series: {} };
  #area = element('div', 'plot');
  #legend = element('ul', 'legend');
  #waiting = element('p', 'waiting muted', 'Collecting the first samples');
  #plot;

  /** `floor` is the least that the axis reaches, so that noise does not look like load. */
  constructor(card, { format, floor, binary }) {
    this.format = format;
    this.#area.role = 'img';
    this.#area.ariaLabel = `Chart: ${card.textContent.trim()}, by activity`;
    this.#area.append(this.#waiting);
    card.append(this.#area, this.#legend);

    const axis = { stroke: () => colour('muted'), font: `11px ${colour('font')}`, ticks: { show: false }, gap: 6 };
    const time = (_plot, splits, _axis, _space, step) => splits.map((second) => clock(second * 1000, step < 60));
    const options = {
      width: 300,
      height: HEIGHT,
      padding: [8, 4, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, sync: { key: 'time' } },
      scales: { y: { range: (_plot, _min, max) => [0, Math.max(floor, 1.08 * max)] } },
      axes: [
        { ...axis, size: 24, space: 64, grid: { show: false }, values: time },
        {
          ...axis,
          size: 72,
          space: 24,
          ...(binary && { incrs: BINARY_STEPS }),
          grid: { stroke: () => colour('line'), width: 1 },
          values: (_plot, splits) => splits.map(format),
        },
      ],
      // The tallest comes first, and each lower one paints over it.
      series: [
        {},
        ...ACTIVITIES.toReversed().map((name) => ({ width: 0, fill: () => colour(name), points: { show: false } })),
      ],
      hooks: { setCursor: [() => this.#showLegend()] },
    };
    this.#plot = new uPlot(options, [[], ...ACTIVITIES.map(() => [])], this.#area);
    new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width > 0) this.#plot.setSize({ width: contentRect.width, height: HEIGHT });
    }).observe(this.#area);
    matchMedia('(prefers-color-scheme: dark)').addEventListener('change', () => this.#plot.redraw(true, true));
  }

  show(times, series) {
    this.#data = { times, series };
    this.#waiting.hidden = times.length > 1;
    this.#plot.setData([times, ...stacked(this.#data).reverse()]);
    this.#showLegend();
  }

  #showLegend() {
    const { times, series } = this.#data;
    const pointed = this.#plot?.cursor.idx ?? null;
    const index = pointed ?? times.length - 1;
    const entries = ACTIVITIES.filter((activity) => series[activity]).map((activity) => {
      const value = series[activity][index] ?? null;
      const shown = element('b', '', value === null ? '–' : this.format(value));
      return element('li', '', element('i', activity), `${activity} `, shown);
    });
    if (pointed !== null && times[index]) entries.push(element('li', 'when', clock(times[index] * 1000)));
    fill(this.#legend, ...entries);
  }
}
