// Values and times as people read them.

import { html } from "./dom.js";

const fraction = new Intl.NumberFormat(undefined, { maximumFractionDigits: 3 });
const small = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 3 });
const instant = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {number | bigint} value */
export function number(value) {
  return (Math.abs(Number(value)) < 1 ? small : fraction).format(value);
}

/** @param {string | number} time */
export function dateTime(time) {
  return instant.format(new Date(time));
}

/** @param {string} time */
function age(time) {
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  // The bridge's clock, or a device's, may be ahead of the browser's.
  if (seconds < -60 || seconds > 30 * 86400) return dateTime(time);
  if (seconds < 5) return "just now";
  if (seconds < 60) return `${Math.floor(seconds)} s ago`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ago`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h ago`;
  return `${Math.floor(seconds / 86400)} days ago`;
}

/** @param {string} time */
export function ago(time) {
  return html("time", { datetime: time, title: dateTime(time) }, age(time));
}

/** A field whose name reads as a question is answered; any other boolean is a switch. */
const QUESTION = /^(Is |Has )|(Open|Low|Locked|Enabled|Detected|Motion|Occupancy|Presence)$/;

/**
 * The words for false and true.
 * @param {string} name
 */
export function booleanWords(name) {
  return QUESTION.test(name) ? ["No", "Yes"] : ["Off", "On"];
}

/** @param {Pick<Field, "name" | "value" | "unit"> & Partial<Field>} field */
export function reading({ name, value, unit, type, quality = [] }) {
  let text = String(value ?? "–");
  if (typeof value === "boolean") text = booleanWords(name)[Number(value)];
  else if (typeof value === "number" || typeof value === "bigint") text = number(value);
  else if (type === "datetime" && !Number.isNaN(Date.parse(text))) text = dateTime(text);
  const doubt = quality.find((flag) => flag === "error" || flag === "warning");
  return html(
    "span",
    { class: "reading" },
    html("bdi", {}, text),
    unit && html("small", {}, ` ${unit}`),
    doubt && html("em", {}, ` ${doubt}`),
  );
}

/**
 * `urn:nfi:iot:hi:sensor:temperature:1.0` is `sensor:temperature`.
 * @param {string} id
 */
export function shortInterface(id) {
  return id.replace(/^urn:.*?:hi:/, "").replace(/:[\d.]+$/, "");
}

/** @param {string} id */
export function isAggregate(id) {
  return id.includes(":statistics:");
}

/**
 * Aggregates come several to a field, so they share a chip.
 * @param {string[]} ids
 */
export function interfaceChips(ids) {
  /** @type {(text: string, title: string) => HTMLElement} */
  const chip = (text, title) => html("span", { class: "chip", title }, text);
  const aggregates = ids.filter(isAggregate);
  return [
    ids.filter((id) => !isAggregate(id)).map((id) => chip(shortInterface(id), id)),
    aggregates.length > 0 && chip(`+${aggregates.length} statistics`, aggregates.join("\n")),
  ];
}

/** @param {[Content, Content][]} pairs */
export function factList(pairs) {
  const rows = pairs.map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value)),
  );
  return html("dl", { class: "facts" }, rows);
}

/** @param {Device} device */
export function deviceName(device) {
  return String(device.fields.find((field) => field.name === "Name")?.value || device.id);
}

/** @param {string} id */
export function deviceHref(id) {
  return `#/devices/${encodeURIComponent(id)}`;
}

/**
 * What a device measures or does, as against what it says about itself.
 * @param {Device} device
 */
export function mainFields(device) {
  const facts = device.fields.filter((field) => !field.categories.includes("identity"));
  const main = facts.filter(
    (field) => !field.categories.includes("status") || field.type === "boolean",
  );
  return main.length ? main : facts;
}
