// One state over time: its estimate and band, the readings of it, and the smoothed estimate.

import { colour, element, measured, short } from "./dom.js";
import { isDate, known, readingOf, seconds } from "./readings.js";

const HEIGHT = 150;
const [UPPER, LOWER, READING, ESTIMATE] = [1, 2, 3, 4];

// Wide early bands and wild outliers would flatten the rest, so the scale goes by most of the band.
function range(plot) {
  const [first, last] = plot.series[0].idxs ?? [0, Infinity];
  const shown = (series) => Float64Array.from(plot.data[series].slice(first, last + 1).filter((value) => value !== null)).sort();
  const [upper, lower, readings, estimates] = [UPPER, LOWER, READING, ESTIMATE].map(shown);
  if (!estimates.length) return [0, 1];
  const trim = Math.floor(estimates.length / 40);
  const low = Math.min(lower[trim], estimates[trim >> 1], readings[0] ?? Infinity);
  const high = Math.max(upper.at(-1 - trim), estimates.at(-1 - (trim >> 1)), readings.at(-1) ?? -Infinity);
  const margin = 0.1 * (high - low) || Math.abs(high) * 0.01 || 1;
  return [low - margin, high + margin];
}

export class Chart {
  #plot = null;
  #outliers = [];
  #zoomed = false;
  visible = true;

  constructor(session, state, sensors) {
    Object.assign(this, { session, state, sensors, value: element("span", {}), area: element("div", {}) });
    const title = element("h2", {}, element("span", {}, session.states[state]), this.value);
    this.card = element("section", { className: "card chart" }, title, this.area);
    this.area.style.height = `${HEIGHT}px`;
  }

  showValue(estimate) {
    const value = estimate?.state ? known(estimate, this.state, this.session.states) : null;
    this.value.textContent = value === null ? "undetermined" : measured(value, 2 * Math.sqrt(estimate.covariance[this.state][this.state]));
  }

  // An outlier past the scale is pinned to its edge.
  #mark({ ctx, bbox }) {
    const radius = 4 * devicePixelRatio;
    ctx.save();
    Object.assign(ctx, { strokeStyle: colour("outlier"), lineWidth: 1.5 * devicePixelRatio });
    for (const [time, value] of this.#outliers) {
      const x = this.#plot.valToPos(time, "x", true);
      const y = Math.min(Math.max(this.#plot.valToPos(value, "y", true), bbox.top + radius), bbox.top + bbox.height - radius);
      if (x < bbox.left || x > bbox.left + bbox.width) continue;
      ctx.beginPath();
      ctx.arc(x, y, radius, 0, 2 * Math.PI);
      ctx.stroke();
    }
    ctx.restore();
  }

  #create(dated) {
    const axis = { stroke: colour("quiet"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false }, font: "11px system-ui" };
    const line = (name, width) => ({ stroke: name && colour(name), width, points: { show: false } });
    const dots = { paths: () => null, points: { show: true, size: 3, width: 0, fill: colour("reading") } };
    const clock = (plot, splits, _axis, _space, step) =>
      splits.map((time) => {
        const date = new Date(time * 1000);
        const exact = { hour12: false, hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: step < 1 ? 3 : undefined };
        return step >= 86400 ? date.toLocaleDateString() : date.toLocaleTimeString([], exact);
      });
    const numbers = (_, splits) => splits.map((value) => short(value, 9));
    const options = {
      width: this.area.clientWidth,
      height: HEIGHT,
      legend: { show: false },
      cursor: { y: false, points: { show: false } },
      scales: { x: { time: dated }, y: { range } },
      axes: [{ ...axis, size: 24, space: 90, values: dated ? clock : numbers }, { ...axis, size: 58, values: numbers }],
      series: [{}, line("band", 0.5), line("band", 0.5), dots, line("estimate", 1.5), line("smoothed", 1.5)],
      bands: [{ series: [UPPER, LOWER], fill: colour("band") }],
      hooks: { draw: [(plot) => this.#plot && this.#mark(plot)], setSelect: [(plot) => (this.#zoomed ||= plot.select.width > 0)] },
    };
    this.#plot = new uPlot(options, [[], [], [], [], [], []], this.area);
    this.area.ondblclick = () => (this.#zoomed = false);
  }

  draw({ items, smoothed }) {
    if (!this.visible || this.#zoomed || !(items.length || this.#plot)) return;
    const { spec, states } = this.session;
    const columns = [[], [], [], [], [], []];
    this.#outliers = [];
    for (const item of items) {
      const time = seconds(item.time, spec);
      const value = known(item, this.state, states);
      const spread = 2 * Math.sqrt(item.variance[this.state]);
      const reading = readingOf(item, this.state, this.sensors);
      const outlier = item.status === "outlier";
      // A sensor that measures no state directly has its outliers marked on the estimate.
      const indirect = outlier && this.sensors.get(item.sensor).every((state) => state < 0);
      if (outlier && (reading !== null || indirect)) this.#outliers.push([time, reading ?? value]);
      const band = value === null ? [null, null] : [value + spread, value - spread];
      const row = [time, ...band, outlier ? null : reading, value, known(smoothed.get(item.seq), this.state, states)];
      row.forEach((entry, series) => columns[series].push(entry));
    }
    if (!this.#plot) this.#create(isDate(items[0].time, spec));
    if (this.#plot.width !== this.area.clientWidth) this.#plot.setSize({ width: this.area.clientWidth, height: HEIGHT });
    this.#plot.setData(columns);
  }

  close() {
    this.#plot?.destroy();
  }
}
