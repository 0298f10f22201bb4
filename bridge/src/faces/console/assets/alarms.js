// The alarms in force, and the log of events.

import { get } from "./api.js";
import { badge, card, empty, heading, html, problem, refill } from "./dom.js";
import { ago, deviceHref, number } from "./format.js";
import { live } from "./live.js";

const LOG_PAGE = 50;
const MOST_ALARMS_SHOWN = 200;

/** @param {MonitorEvent} event */
function tone({ state, level }) {
  if (state === "cleared") return "good";
  if (["debug", "info", "notice"].includes(level)) return "plain";
  return level === "warning" ? "warn" : "bad";
}

/** @param {MonitorEvent} event */
export function eventRow(event) {
  const { state, level, message, monitor, device, time } = event;
  const origin = [monitor, device && [" · ", html("a", { href: deviceHref(device) }, device)]];
  return html(
    "li",
    {},
    badge(tone(event), state === "cleared" ? state : level),
    html("div", {}, html("p", {}, message), html("p", { class: "label" }, origin)),
    ago(time),
  );
}

/** @returns {Page} */
export function alarmsPage() {
  const summary = html("p", { class: "muted" });
  const [active, log] = [html("ul", { class: "events" }), html("ul", { class: "events" })];
  const [activeNotice, logNotice] = [html("div"), html("div")];
  /** @type {MonitorEvent[]} */
  let events = [];
  /** @type {string | null} */
  let older = null;
  let seen = -1;

  /** @param {string | null} cursor Null for the newest events. */
  async function load(cursor) {
    more.disabled = true;
    try {
      const page = await get("log", { limit: String(LOG_PAGE), ...(cursor && { cursor }) });
      /** @type {MonitorEvent[]} */
      const fresh = page.events;
      // The newest page goes on top of those already loaded, if it reaches down to them.
      const joint = cursor ? -1 : events.findIndex((event) => event.id === fresh.at(-1)?.id);
      if (joint < 0) older = page.next ?? null;
      if (cursor) events = [...events, ...fresh];
      else events = joint < 0 ? fresh : [...fresh, ...events.slice(joint + 1)];
      refill(logNotice, !events.length && empty("Nothing has happened yet."));
    } catch (error) {
      refill(logNotice, problem(error));
    }
    more.disabled = false;
    update();
  }

  function update() {
    if (seen !== live.eventCount) {
      seen = live.eventCount;
      load(null);
    }
    const hiddenCount = live.alarms.length - MOST_ALARMS_SHOWN;
    refill(summary, !live.alarmsUnknown && `${number(live.alarms.length)} active`);
    refill(active, live.alarms.slice(0, MOST_ALARMS_SHOWN).map(eventRow));
    refill(
      activeNotice,
      (live.alarmsUnknown || !live.alarms.length) &&
        empty(live.alarmsUnknown || "No alarm is raised."),
      hiddenCount > 0 && empty(`And ${number(hiddenCount)} more.`),
    );
    refill(log, events.map(eventRow));
    more.hidden = !older;
  }

  const more = html(
    "button",
    { class: "more", hidden: true, click: () => load(older) },
    "Older events",
  );
  const cards = [card("Active", active, activeNotice), card("Log", log, logNotice, more)];
  const element = html(
    "div",
    {},
    heading("Alarms", summary),
    html("div", { class: "stack" }, cards),
  );
  return { title: "Alarms", element, update };
}
