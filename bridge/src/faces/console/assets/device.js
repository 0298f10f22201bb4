// One device: its readings, their history, and what it can be told.

import { eventRow } from "./alarms.js";
import { devicePath, get } from "./api.js";
import { command, control } from "./controls.js";
import { badge, card, empty, fill, heading, html, icon, refill } from "./dom.js";
import {
  ago,
  deviceHref,
  deviceName,
  factList,
  interfaceChips,
  mainFields,
  reading,
} from "./format.js";
import { hasChart, historyCard } from "./history.js";
import { live, may } from "./live.js";

/** Statistics are computed when asked for, so they do not come as events. */
const STATISTICS_POLL_MS = 10_000;

/**
 * @param {string} title
 * @param {[Content, Content][]} pairs
 */
function facts(title, pairs) {
  return pairs.length > 0 && card(title, factList(pairs));
}

/**
 * @param {Field} field
 * @returns {[Content, Content]}
 */
function fact(field) {
  return [field.name, reading(field)];
}

/** @param {Device} device */
function relatives(device) {
  /** @type {(role: string, id: string) => [Content, Content]} */
  const link = (role, id) => [role, html("a", { href: deviceHref(id) }, id)];
  const children = [...live.devices.values()].filter((other) => other.parent === device.id);
  const parent = device.parent === null ? [] : [link("Part of", device.parent)];
  return [...parent, ...children.map((child) => link("Has", child.id))];
}

/** @param {Device} device */
function controlCards({ id, parameters, commands }) {
  const controls = parameters.map((parameter) => ({ parameter, ...control(id, parameter) }));
  const groups = Map.groupBy(controls, ({ parameter }) => parameter.group ?? "Controls");
  const cards = [...groups].map(([title, group]) =>
    card(
      title,
      group.map((each) => each.element),
    ),
  );
  if (commands.length)
    cards.push(
      card(
        "Commands",
        commands.map((each) => command(id, each)),
      ),
    );
  return { controls, cards };
}

/**
 * @param {string} id
 * @returns {Page}
 */
export function devicePage(id) {
  const state = html("p", { class: "muted state" });
  const title = heading(id, state);
  const chips = html("p", { class: "chips" });
  const alarms = html("ul", { class: "card events" });
  const tiles = html("div", { class: "tiles" });
  const history = historyCard(id);
  const actions = html("div", { class: "stack" });
  const details = html("div", { class: "stack" });
  const missing = html("div");
  const side = html("div", { class: "stack" }, actions, details);
  const body = html("div", { class: "device" }, tiles, history.element, side);

  /** @type {ReturnType<typeof control>[]} */
  let controls = [];
  /** @type {Field[]} */
  let withStatistics = [];
  const built = { tiles: "", controls: "" };
  let charted = "";

  /** @param {Field[]} fields */
  function drawTiles(fields) {
    const names = JSON.stringify(fields.map((field) => [field.name, field.type]));
    if (names !== built.tiles) {
      built.tiles = names;
      /** @param {Field} field */
      const tile = (field) => {
        const click = () => {
          charted = field.name;
          update();
        };
        return hasChart(field)
          ? html("button", { class: "tile", click })
          : html("div", { class: "tile" });
      };
      fill(tiles, fields.map(tile));
    }
    const chosen = fields.find((field) => field.name === charted) ?? fields.find(hasChart);
    for (const [index, field] of fields.entries()) {
      const tile = tiles.children[index];
      if (hasChart(field)) tile.ariaPressed = String(field === chosen);
      refill(tile, html("span", { class: "label" }, field.name), reading(field), ago(field.time));
    }
    history.show(chosen);
  }

  /** @param {Device} device */
  function drawControls(device) {
    const offered = JSON.stringify([device.parameters, device.commands]);
    if (offered !== built.controls && may("control")) {
      built.controls = offered;
      const made = controlCards(device);
      controls = made.controls;
      fill(actions, made.cards);
    }
    for (const each of controls) each.show(device.fields);
  }

  function update() {
    const device = live.devices.get(id);
    body.hidden = chips.hidden = state.hidden = !device;
    const absence = live.connection === "loading" ? "Loading…" : "There is no such device.";
    refill(missing, !device && empty(absence));
    const raised = live.alarms.filter((alarm) => alarm.device === id);
    refill(alarms, raised.map(eventRow));
    if (!device) return;

    const name = deviceName(device);
    refill(title.children[0], name);
    refill(
      state,
      device.online ? badge("good", "Online") : badge("plain", "Offline"),
      name !== id && html("code", {}, id),
      device.last_seen && html("span", { class: "label" }, "Heard ", ago(device.last_seen)),
    );
    refill(chips, interfaceChips(device.interfaces));
    const main = mainFields(device);
    drawTiles(main);
    drawControls(device);
    const own = new Set(device.fields.map((field) => field.name));
    refill(
      details,
      facts("Statistics", withStatistics.filter((field) => !own.has(field.name)).map(fact)),
      facts("Details", device.fields.filter((field) => !main.includes(field)).map(fact)),
      facts("Related", relatives(device)),
    );
  }

  async function loadStatistics() {
    // The frame tells of a lost connection, and `update` of a device that is gone.
    withStatistics = (await get(devicePath(id)).catch(() => null))?.fields ?? [];
    if (element.isConnected) update();
  }

  const back = html("a", { class: "back", href: "#/devices" }, icon("back"), "Devices");
  const element = html("div", {}, back, title, chips, alarms, missing, body);
  const timer = setInterval(() => document.hidden || loadStatistics(), STATISTICS_POLL_MS);
  loadStatistics();
  return { title: id, element, update, leave: () => clearInterval(timer) };
}
