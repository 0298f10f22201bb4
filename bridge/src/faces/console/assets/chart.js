// A time series as SVG, read with the pointer or the arrow keys.

import { fill, html, svg } from "./dom.js";
import { booleanWords, dateTime, number, reading } from "./format.js";

const HEIGHT = { quantity: 280, state: 110 };
const MARGIN = { top: 12, right: 12, bottom: 28 };
const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  ...[1, 5, 10, 15, 30].map((count) => count * MINUTE),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30, 91, 183, 365, 730, 1826].map((count) => count * DAY),
];

/**
 * Round values that span `low` to `high`, with their labels.
 * @param {number} low
 * @param {number} high
 * @returns {[number, string][]}
 */
function valueTicks(low, high) {
  const flat = high - low <= Math.abs(high) * 1e-12;
  const pad = flat ? Math.abs(high) / 20 || 1 : 0;
  const rough = (high - low + 2 * pad) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.floor((low - pad) / step);
  const digits = Math.min(20, Math.max(0, -Math.floor(Math.log10(step))));
  const label = new Intl.NumberFormat(undefined, {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
  });
  return Array.from({ length: Math.ceil((high + pad) / step) - first + 1 }, (_, index) => {
    const value = (first + index) * step;
    return [value, Math.abs(value) < 1e15 ? label.format(value) : value.toPrecision(4)];
  });
}

/**
 * Round local times between `from` and `to`, with their labels.
 * @param {number} from
 * @param {number} to
 * @param {number} most
 * @returns {[number, string][]}
 */
function timeTicks(from, to, most) {
  const step = TIME_STEPS.find((each) => (to - from) / each <= most) ?? (to - from) / most;
  /** @param {number} time */
  const zone = (time) => new Date(time).getTimezoneOffset() * MINUTE;
  /** @type {[number, string][]} */
  const ticks = [];
  for (
    let local = Math.ceil((from - zone(from)) / step) * step;
    local + zone(local) <= to;
    local += step
  ) {
    const date = new Date(local + zone(local));
    const year = step > 30 * DAY ? "numeric" : undefined;
    const text =
      local % DAY === 0
        ? date.toLocaleDateString(undefined, { year, month: "short", day: "numeric" })
        : date.toLocaleTimeString(undefined, { hour: "numeric", minute: "2-digit" });
    ticks.push([date.getTime(), text]);
  }
  return ticks;
}

/** @typedef {{field: Field, points: Point[], from: number, to: number}} Series */

/**
 * @param {Series} series
 * @param {number} width
 */
function plot({ field, points, from, to }, width) {
  const isState = field.type === "boolean";
  /** @type {[number, string][]} */
  const levels = isState
    ? booleanWords(field.name).map((word, level) => [level, word])
    : valueTicks(Math.min(...points.map((p) => p.low)), Math.max(...points.map((p) => p.high)));
  const [lowest, highest] = [levels[0][0], levels[levels.length - 1][0]];
  const left = 14 + 7 * Math.max(...levels.map(([, text]) => text.length));
  const height = isState ? HEIGHT.state : HEIGHT.quantity;
  const [right, floor] = [width - MARGIN.right, height - MARGIN.bottom];
  /** @param {number} time */
  const x = (time) => left + ((time - from) / (to - from)) * (right - left);
  /** @param {number} value */
  const y = (value) => floor - ((value - lowest) / (highest - lowest)) * (floor - MARGIN.top);
  /** @type {(point: Point, value: number) => string} */
  const at = (point, value) => `${x(point.time).toFixed(1)},${y(value).toFixed(1)}`;

  // A state holds until the next one; a quantity is drawn from sample to sample.
  const line = isState
    ? `M${at(points[0], points[0].value)}${points.map((p) => `H${x(p.time)}V${y(p.value)}`).join("")}`
    : `M${points.map((p) => at(p, p.value)).join("L")}`;
  const band = [...points.map((p) => at(p, p.high)), ...points.map((p) => at(p, p.low)).reverse()];
  const last = points[points.length - 1];
  const fade = svg(
    "linearGradient",
    { id: "fade", x2: 0, y2: 1 },
    svg("stop", { offset: 0 }),
    svg("stop", { offset: 1 }),
  );
  const shapes = [
    fade,
    levels.map(([value, text]) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, text),
    ]),
    timeTicks(from, to, Math.max(2, (right - left) / 64))
      .filter(([time]) => x(time) >= left && x(time) < width - 28)
      .map(([time, text]) =>
        svg("text", { x: x(time), y: height - 6, "text-anchor": "middle" }, text),
      ),
    svg("path", { class: "area", fill: "url(#fade)", d: `${line}V${floor}H${x(points[0].time)}Z` }),
    svg("polygon", { class: "band", points: band.join(" ") }),
    svg("path", { class: "line", d: line }),
    svg("circle", { class: "mark", r: 3.5, cx: x(last.time), cy: y(last.value) }),
  ];
  return { shapes, x, y, floor, height };
}

/**
 * @param {Field} field
 * @param {Point} point
 */
function describe({ name, type, unit }, { time, value, low, high }) {
  return [
    reading({ name, unit, value: type === "boolean" ? value > 0 : value }),
    type !== "boolean" && low !== high && html("span", {}, `${number(low)} to ${number(high)}`),
    html("span", {}, dateTime(time)),
  ];
}

export function chart() {
  const picture = svg("svg", { role: "img" });
  const cursor = svg("g");
  const tip = html("div", { class: "tip", role: "status" });
  /** @type {Series | undefined} */
  let series;
  /** @type {ReturnType<typeof plot> | undefined} */
  let drawn;
  let chosen = -1;

  /** @param {number} index Of the point to show, or -1. */
  function choose(index) {
    chosen = index;
    const point = series?.points[index];
    if (!series || !drawn || !point) {
      fill(cursor);
      fill(tip);
      return;
    }
    const [cx, cy] = [drawn.x(point.time), drawn.y(point.value)];
    fill(
      cursor,
      svg("line", { class: "cursor", x1: cx, x2: cx, y1: MARGIN.top, y2: drawn.floor }),
      svg("circle", { class: "mark", r: 5, cx, cy }),
    );
    fill(tip, describe(series.field, point));
    const toTheRight = cx + 12 + tip.offsetWidth < element.clientWidth;
    tip.style.left = `${Math.max(0, toTheRight ? cx + 12 : cx - 12 - tip.offsetWidth)}px`;
  }

  function draw() {
    if (!series || !element.clientWidth) return;
    drawn = plot(series, element.clientWidth);
    picture.setAttribute("height", String(drawn.height));
    picture.ariaLabel = `${series.field.name} from ${dateTime(series.from)} to ${dateTime(series.to)}`;
    fill(picture, drawn.shapes, cursor);
    choose(chosen);
  }

  /** @param {PointerEvent} event */
  function point(event) {
    const offset = event.clientX - element.getBoundingClientRect().left;
    const distances =
      series?.points.map(({ time }) => Math.abs((drawn?.x(time) ?? 0) - offset)) ?? [];
    choose(distances.indexOf(Math.min(...distances)));
  }

  /** @param {KeyboardEvent} event */
  function keydown(event) {
    const last = (series?.points.length ?? 0) - 1;
    const now = chosen < 0 ? last + 1 : chosen;
    const wanted = { ArrowLeft: now - 1, ArrowRight: now + 1, Home: 0, End: last }[event.key];
    if (wanted === undefined) return;
    event.preventDefault();
    choose(Math.max(0, Math.min(last, wanted)));
  }

  const element = html(
    "div",
    {
      class: "chart",
      tabindex: 0,
      role: "group",
      "aria-label": "Chart; the arrow keys step through its values",
      pointermove: point,
      pointerdown: point,
      pointerleave: (/** @type {PointerEvent} */ event) =>
        event.pointerType === "mouse" && choose(-1),
      blur: () => choose(-1),
      keydown,
    },
    picture,
    tip,
  );
  new ResizeObserver(draw).observe(element);

  return {
    element,
    /** @param {Series} next With one point at least, oldest first. */
    show(next) {
      series = next;
      draw();
    },
  };
}
