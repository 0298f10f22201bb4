// The history of one field of a device.

import { devicePath, get, request } from "./api.js";
import { chart } from "./chart.js";
import { download, empty, fill, html, problem, segments } from "./dom.js";

const HOUR = 3_600_000;
/** @type {[string, number][]} */
const RANGES = [
  ["1 h", HOUR],
  ["24 h", 24 * HOUR],
  ["7 d", 168 * HOUR],
  ["30 d", 720 * HOUR],
  ["All", Infinity],
];
const MOST_POINTS = 600;
const SHORTEST_SPAN_MS = 120_000;
const LEAST_PAUSE_MS = 2000;

let range = 24 * HOUR;

/** @param {Field} field */
export function hasChart(field) {
  return ["boolean", "int32", "int64", "quantity"].includes(field.type);
}

/**
 * @param {string} path
 * @param {Field} field
 * @param {Record<string, string>} query
 * @returns {Promise<Point[]>}
 */
async function loadPoints(path, field, query) {
  let page = await get(path, { ...query, limit: String(MOST_POINTS) });
  if (page.next) {
    page = await get(path, { ...query, from: page.samples[0].time, points: String(MOST_POINTS) });
  }
  /** @type {(Field & {min?: Value, max?: Value})[]} */
  const samples = page.samples;
  // Samples from before a change of unit or type do not belong on this axis.
  return samples
    .filter(({ unit }) => (unit ?? null) === (field.unit ?? null))
    .filter(({ value }) => typeof value !== "string" && value !== null)
    .map(({ time, value, min, max }) => ({
      time: Date.parse(time),
      value: Number(value),
      low: Number(min ?? value),
      high: Number(max ?? value),
    }));
}

/** @param {string} device */
export function historyCard(device) {
  const path = `${devicePath(device)}/history`;
  const title = html("h2");
  const notice = html("div");
  const picture = chart();
  const ranges = segments("Period", RANGES, (chosen) => {
    range = chosen;
    show(current);
  });
  const csv = html("button", { title: "Download this period's samples", click: saveCsv }, "CSV");
  const element = html(
    "section",
    { class: "card history", "aria-label": "History" },
    html("header", {}, title, ranges.element, csv),
    notice,
    picture.element,
  );

  /** @type {Field | undefined} */
  let current;
  let last = { view: "", time: "", notBefore: 0 };

  /** @param {Field} field */
  function selection(field) {
    const from = Number.isFinite(range) && { from: new Date(Date.now() - range).toISOString() };
    return { field: field.name, ...from };
  }

  async function saveCsv() {
    if (!current) return;
    const name = `${device} ${current.name}.csv`;
    try {
      const reply = await request(
        `${path}?${new URLSearchParams({ ...selection(current), format: "csv" })}`,
      );
      download(name, await reply.blob());
    } catch (error) {
      fill(notice, problem(error));
    }
  }

  /**
   * @param {Field} field
   * @param {Point[]} points
   */
  function draw(field, points) {
    fill(title, field.name, field.unit && html("span", { class: "label" }, ` ${field.unit}`));
    fill(notice, !points.length && empty("No samples in this period."));
    picture.element.hidden = !points.length;
    if (!points.length) return;
    const to = Math.max(Date.now(), points[points.length - 1].time);
    picture.show({ field, points, from: Math.min(points[0].time, to - SHORTEST_SPAN_MS), to });
  }

  /** @param {Field | undefined} field */
  async function show(field) {
    current = field;
    element.hidden = !field;
    ranges.press(range);
    if (!field) return;
    const view = JSON.stringify([field.name, field.unit, range]);
    const started = performance.now();
    if (view === last.view && (field.time === last.time || started < last.notBefore)) return;
    const mine = { view, time: field.time, notBefore: Infinity };
    last = mine;
    try {
      const points = await loadPoints(path, field, selection(field));
      if (last === mine) draw(field, points);
    } catch (error) {
      mine.time = "";
      if (last === mine) fill(notice, problem(error));
    }
    // A long history is costly to read, so an open page takes a twentieth of a core at most.
    mine.notBefore = started + Math.max(LEAST_PAUSE_MS, 20 * (performance.now() - started));
  }

  return { element, show };
}
