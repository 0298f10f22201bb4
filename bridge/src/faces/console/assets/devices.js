// The device list. Only the rows in sight exist, so its length does not matter.

import { badge, empty, heading, html, icon, refill, segments } from "./dom.js";
import {
  ago,
  deviceHref,
  deviceName,
  isAggregate,
  mainFields,
  number,
  reading,
  shortInterface,
} from "./format.js";
import { live } from "./live.js";

const SPARE_ROWS = 8;
const READINGS_IN_A_ROW = 6;
const collator = new Intl.Collator(undefined, { numeric: true });

/** Kept while a device's page is open, to come back to. */
const view = { text: "", kind: "", online: /** @type {boolean | null} */ (null), scroll: 0 };

/** @type {{revision: number, entries: {device: Device, name: string, text: string}[]}} */
let index = { revision: -1, entries: [] };

function sortedEntries() {
  if (index.revision !== live.revision) {
    // Starting from the last order keeps the sort close to linear.
    const ids = new Set([...index.entries.map((entry) => entry.device.id), ...live.devices.keys()]);
    const entries = [...ids].flatMap((id) => {
      const device = live.devices.get(id);
      if (!device) return [];
      const name = deviceName(device);
      return { device, name, text: `${name} ${id}`.toLowerCase() };
    });
    entries.sort((a, b) => collator.compare(a.name, b.name));
    index = { revision: live.revision, entries };
  }
  return index.entries;
}

function matchingDevices() {
  const words = view.text.toLowerCase().split(/\s+/);
  return sortedEntries()
    .filter(({ device }) => view.online === null || device.online === view.online)
    .filter(({ device }) => !view.kind || device.interfaces.includes(view.kind))
    .filter(({ text }) => words.every((word) => text.includes(word)))
    .map(({ device }) => device);
}

/**
 * @param {Device} device
 * @param {boolean} alarmed
 */
function rowContent(device, alarmed) {
  const kinds = device.interfaces.filter((id) => !isAggregate(id)).map(shortInterface);
  const readings = mainFields(device)
    .slice(0, READINGS_IN_A_ROW)
    .map((field) => html("span", {}, html("span", { class: "label" }, field.name), reading(field)));
  return [
    html("span", { class: device.online ? "dot good" : "dot" }),
    html(
      "span",
      { class: "name" },
      html("strong", {}, deviceName(device)),
      html("span", { class: "label" }, kinds.map((id) => id.split(":").at(-1)).join(" · ")),
    ),
    html("span", { class: device.online ? "readings" : "readings muted" }, readings),
    html(
      "span",
      { class: "state" },
      alarmed && badge("bad", "Alarm"),
      !device.online && badge("plain", "Offline"),
      device.last_seen && ago(device.last_seen),
    ),
  ];
}

/** @returns {Page} */
export function devicesPage() {
  /** @type {Device[]} */
  let shown = [];
  let shownRevision = -1;
  /** @type {Map<string, HTMLLIElement>} */
  let rows = new Map();
  let restoring = true;

  /** @param {Partial<typeof view>} change */
  function filter(change) {
    Object.assign(view, change);
    shownRevision = -1;
    update();
  }

  const summary = html("p", { class: "muted" });
  const notice = html("div");
  const list = html("ul", { class: "devices", "aria-label": "Devices" });
  const search = html("input", {
    type: "search",
    placeholder: "Search",
    "aria-label": "Search devices",
    value: view.text,
    input: () => filter({ text: search.value }),
  });
  const kinds = html("select", {
    "aria-label": "Interface",
    change: () => filter({ kind: kinds.value }),
  });
  /** @type {[string, boolean | null][]} */
  const stateChoices = [
    ["All", null],
    ["Online", true],
    ["Offline", false],
  ];
  const states = segments("State", stateChoices, (online) => filter({ online }));

  function rowHeight() {
    return Number.parseFloat(getComputedStyle(list).getPropertyValue("--row"));
  }

  function drawRows() {
    const height = rowHeight();
    list.style.height = `${shown.length * height}px`;
    const first = Math.floor(-list.getBoundingClientRect().top / height) - SPARE_ROWS;
    const from = Math.max(0, first);
    const inSight = shown.slice(from, from + Math.ceil(innerHeight / height) + 2 * SPARE_ROWS);
    const alarmed = new Set(live.alarms.map((alarm) => alarm.device));
    const before = rows;
    rows = new Map(
      inSight.map(({ id }) => [
        id,
        before.get(id) ?? html("li", {}, html("a", { href: deviceHref(id) })),
      ]),
    );
    for (const [id, row] of before) if (!rows.has(id)) row.remove();
    for (const [offset, row] of [...rows.values()].entries()) {
      const device = inSight[offset];
      // Moving a row that is in its place would cost it the focus.
      if (list.children[offset] !== row) list.insertBefore(row, list.children[offset] ?? null);
      row.style.top = `${(from + offset) * height}px`;
      row.ariaPosInSet = String(from + offset + 1);
      row.ariaSetSize = String(shown.length);
      refill(row.children[0], rowContent(device, alarmed.has(device.id)));
    }
  }

  function drawFilters() {
    const all = [...live.devices.values()];
    const offline = all.filter((device) => !device.online).length;
    const total = `${number(all.length)} ${all.length === 1 ? "device" : "devices"}`;
    const part = shown.length < all.length ? `${number(shown.length)} of ` : "";
    refill(summary, `${part}${total}${offline ? `, ${number(offline)} offline` : ""}`);
    const ids = new Set([view.kind, ...all.flatMap((device) => device.interfaces)]);
    const options = [...ids]
      .filter((id) => id && !isAggregate(id))
      .map((id) => html("option", { value: id }, shortInterface(id)));
    options.sort((a, b) => collator.compare(a.text, b.text));
    refill(kinds, html("option", { value: "" }, "Any interface"), options);
    kinds.value = view.kind;
    states.press(view.online);
    const why = all.length
      ? "No device matches."
      : "No device yet. Each appears with its first reading.";
    refill(notice, !shown.length && empty(live.connection === "loading" ? "Loading…" : why));
  }

  function update() {
    if (shownRevision !== live.revision) {
      shownRevision = live.revision;
      shown = matchingDevices();
      drawFilters();
    }
    drawRows();
    if (restoring) scrollTo(0, view.scroll);
    restoring = false;
  }

  /** @param {KeyboardEvent} event */
  function onKey(event) {
    const focused = document.activeElement;
    if (event.key === "/" && focused !== search) {
      event.preventDefault();
      search.select();
      return;
    }
    if (focused === kinds) return;
    const row = focused?.closest("li");
    const at = Number(row?.ariaPosInSet ?? 0) - 1;
    /** @type {Record<string, number>} */
    const jumps = row ? { Home: 0, End: shown.length - 1, ArrowUp: at - 1 } : {};
    const target = event.key === "ArrowDown" ? at + 1 : jumps[event.key];
    if (target === undefined) return;
    event.preventDefault();
    if (target < 0) search.focus();
    if (!shown[target]) return;
    if (!rows.has(shown[target].id)) {
      scrollBy(0, list.getBoundingClientRect().top + target * rowHeight() - innerHeight / 2);
      drawRows();
    }
    rows.get(shown[target].id)?.querySelector("a")?.focus();
  }

  const leaving = new AbortController();
  const { signal } = leaving;
  addEventListener("keydown", onKey, { signal });
  addEventListener("resize", drawRows, { signal });
  addEventListener(
    "scroll",
    () => {
      view.scroll = scrollY;
      drawRows();
    },
    { signal },
  );

  const element = html(
    "div",
    {},
    heading("Devices", summary),
    html(
      "div",
      { class: "filters", role: "search" },
      html("label", { class: "search" }, icon("search"), search),
      kinds,
      states.element,
    ),
    notice,
    list,
  );
  return { title: "Devices", element, update, leave: () => leaving.abort() };
}
