// A copy of the bridge's state, kept current by its event stream.

import { ApiError, getAll, readEvents, request } from "./api.js";

const STATUS_POLL_MS = 5000;
const RETRY_MS = 2000;

export const live = {
  /** @type {Map<string, Device>} */
  devices: new Map(),
  /** Rises when devices come, go, or change anything but a value. */
  revision: 0,
  /** @type {MonitorEvent[]} */
  alarms: [],
  /** Why `alarms` may be wrong, or empty. */
  alarmsUnknown: "Loading…",
  /** Whether this replica is cut off from its cluster. */
  stale: false,
  /** Rises with each event of a monitor. */
  eventCount: 0,
  /** @type {Status} */
  status: { version: "", rights: [], links: [] },
  /** @type {"loading" | "live" | "lost"} */
  connection: "loading",
};

/** @param {string} right */
export function may(right) {
  return live.status.rights.includes(right);
}

/**
 * @param {string} name
 * @param {Device & {device: string}} data Each event has a part of this.
 */
function apply(name, data) {
  const device = live.devices.get(data.device);
  if (name === "reading" && device) {
    for (const field of data.fields) {
      const index = device.fields.findIndex((known) => known.name === field.name);
      device.fields[index < 0 ? device.fields.length : index] = field;
      if (field.name === "Name") live.revision++;
    }
    device.last_seen = data.last_seen;
    return;
  }
  if (name === "availability" && device) device.online = data.online;
  else if (name === "device") live.devices.set(data.id, data);
  else if (name === "removed") live.devices.delete(data.device);
  live.revision++;
}

/**
 * Follows the bridge for as long as the page is open.
 * @param {() => void} changed
 * @param {() => void} refused The token no longer works.
 */
export function follow(changed, refused) {
  let stream = new AbortController();
  let polled = 0;

  /** @param {unknown} error */
  function fail(error) {
    if (error instanceof ApiError && error.status === 401) refused();
  }

  async function poll() {
    const mine = ++polled;
    const reply = await request("status");
    const status = await reply.json();
    // A replica without a quorum knows its links, but not the alarms.
    const alarms = await getAll("alarms", "alarms").then(
      (alarms) => ({ alarms, alarmsUnknown: "" }),
      (error) => ({ alarmsUnknown: `The alarms are not known: ${error.message}` }),
    );
    if (mine !== polled) return;
    Object.assign(live, { status, stale: reply.headers.has("Hibridge-Stale") }, alarms);
    changed();
  }

  /** @param {AbortSignal} signal */
  async function listen(signal) {
    // The stream opens first, so that no change falls between it and the list.
    const reply = await request("events", { signal });
    /** @type {Device[]} */
    const devices = await getAll("devices", "devices", {}, signal);
    live.devices = new Map(devices.map((device) => [device.id, device]));
    live.revision++;
    live.connection = "live";
    changed();
    poll().catch(fail);
    let alarmTimer = 0;
    await readEvents(reply, (name, data) => {
      if (name === "lagged") {
        stream.abort();
      } else if (name === "alarm") {
        // One fetch for a whole storm.
        if (alarmTimer) return;
        alarmTimer = setTimeout(() => {
          alarmTimer = 0;
          live.eventCount++;
          poll().catch(fail);
        }, 250);
      } else {
        apply(name, /** @type {Device & {device: string}} */ (data));
        changed();
      }
    });
  }

  async function keepListening() {
    for (;;) {
      stream = new AbortController();
      await listen(stream.signal).catch(fail);
      stream.abort();
      live.connection = "lost";
      changed();
      await new Promise((resume) => {
        if (document.hidden) document.addEventListener("visibilitychange", resume, { once: true });
        else setTimeout(resume, RETRY_MS);
      });
    }
  }

  // Browsers allow six connections to a host, so hidden tabs must not hold one each.
  document.addEventListener("visibilitychange", () => document.hidden && stream.abort());
  setInterval(() => document.hidden || poll().catch(fail), STATUS_POLL_MS);
  keepListening();
}
