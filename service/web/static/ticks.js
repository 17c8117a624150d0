// Where to mark an axis, and what to write there. Each function gives about `count` of { value, label }, or fewer.

import { short } from "./dom.js";

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
// The steps that look round on a clock or a calendar, in seconds.
const CLOCK_STEPS = [
  ...[1, 2, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 7, 14].map((days) => days * DAY),
];

// The first of …, 1, 2, 5, 10, 20, … that is at least `least`.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

// Counted rather than summed, since a step can be too small to change a large value.
function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length: Number.isFinite(length) ? length : 0 }, (_, index) => (first + index) * step);
}

export function numberTicks(low, high, count) {
  const step = roundStep((high - low) / count);
  const label = (value) => short(value, 9).replace(/\.?0+e/, "e");
  return multiples(step, low, high).map((value) => ({ value, label: label(value) }));
}

function clockStep(least) {
  if (least < 1) return roundStep(Math.max(least, 0.001));
  return CLOCK_STEPS.find((step) => step >= least) ?? DAY * roundStep(least / DAY);
}

// `low` and `high` are seconds since 1970. The marks fall on round local times.
export function clockTicks(low, high, count) {
  const step = clockStep((high - low) / count);
  const offsetAt = (time) => -MINUTE * new Date(time * 1000).getTimezoneOffset();
  const format = { hourCycle: "h23", hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: step < 1 ? 3 : undefined };
  const offset = offsetAt(low);
  return multiples(step, low + offset, high + offset).map((local) => {
    // Summer time may start or end within the chart, and a date's mark should stay at midnight.
    const value = local - (step >= DAY ? offsetAt(local - offset) : offset);
    const date = new Date(Math.round(value * 1000));
    return { value, label: step >= DAY ? date.toLocaleDateString() : date.toLocaleTimeString([], format) };
  });
}
