// Signs in, draws the frame, and shows the page that the address names.

import { alarmsPage } from "./alarms.js";
import { ApiError, forgetToken, get, keepToken, token } from "./api.js";
import { devicePage } from "./device.js";
import { devicesPage } from "./devices.js";
import { badge, fill, html, icon, problem, refill } from "./dom.js";
import { linksPage } from "./links.js";
import { follow, live, may } from "./live.js";
import { workbenchPage } from "./workbench.js";

const THEME_KEY = "hibridge.theme";
const TOKEN_LINK = "#token=";
/** However fast readings come, the page is drawn no more often than this. */
const REDRAW_MS = 100;

const SECTIONS = /** @type {const} */ ([
  { name: "devices", label: "Devices", right: "read", open: devicesPage },
  { name: "alarms", label: "Alarms", right: "read", open: alarmsPage },
  { name: "links", label: "Links", right: "read", open: linksPage },
  { name: "workbench", label: "Workbench", right: "admin", open: workbenchPage },
]);

function brand() {
  return html(
    "div",
    { class: "brand" },
    html("img", { src: "console/logo.svg", alt: "" }),
    "hibridge",
  );
}

function signOut() {
  forgetToken();
  location.reload();
}

function switchTheme() {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const wanted = (root.dataset.theme || system) === "dark" ? "light" : "dark";
  // Back at the system's own, follow the system again.
  root.dataset.theme = wanted === system ? "" : wanted;
  localStorage.setItem(THEME_KEY, root.dataset.theme);
}

/** @param {unknown} [error] */
function showSignIn(error) {
  const secret = html("input", {
    type: "password",
    required: true,
    autocomplete: "current-password",
  });
  const lasting = html("input", { type: "checkbox" });
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    forgetToken();
    keepToken(secret.value.trim(), lasting.checked);
    signIn();
  };
  const form = html(
    "form",
    { class: "card", submit },
    brand(),
    html("h1", {}, "Sign in"),
    html("label", {}, "Token", secret),
    html("p", { class: "muted" }, "One from the access list of the bridge's config."),
    html("label", { class: "check" }, lasting, "Stay signed in on this browser"),
    error !== undefined && problem(error),
    html("button", { class: "primary" }, "Sign in"),
  );
  fill(document.body, html("main", { class: "sign-in" }, form));
  secret.focus();
}

async function signIn() {
  try {
    live.status = await get("status");
    if (!may("read")) throw new ApiError(403, "This token lacks the read right.");
  } catch (error) {
    const status = error instanceof ApiError ? error.status : 0;
    if (status === 401 || status === 403) forgetToken();
    showSignIn(status === 401 ? "The bridge does not know this token." : error);
    return;
  }
  showConsole();
}

/** @returns {{section: (typeof SECTIONS)[number], page: Page}} */
function route() {
  const [, name, id] = location.hash.split("/");
  const section = SECTIONS.find((each) => each.name === name && may(each.right)) ?? SECTIONS[0];
  const page = section.name === "devices" && id ? devicePage(decode(id)) : section.open();
  return { section, page };
}

/** @param {string} text From the address, which people also type. */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** @param {string} section */
function attention(section) {
  const down = live.status.links.filter((link) => !link.up);
  const count = { alarms: live.alarms.length, links: down.length }[section];
  return count ? badge("bad", String(count)) : null;
}

function showConsole() {
  const tabs = SECTIONS.filter((section) => may(section.right)).map((section) => {
    const count = html("span", { class: "count" });
    const link = html("a", { href: `#/${section.name}` }, icon(section.name), section.label, count);
    return { section, link, count };
  });
  const connection = html("span", { class: "connection", role: "status" });
  const banner = html("p", { class: "banner", hidden: true });
  /** @type {(name: "theme" | "leave", label: string, click: () => void) => HTMLElement} */
  const tool = (name, label, click) =>
    html("button", { class: "quiet", title: label, "aria-label": label, click }, icon(name));
  const main = html("main");
  fill(
    document.body,
    html(
      "aside",
      {},
      brand(),
      html(
        "nav",
        {},
        tabs.map((tab) => tab.link),
      ),
      html(
        "div",
        { class: "tools" },
        connection,
        tool("theme", "Switch between light and dark", switchTheme),
        tool("leave", "Sign out", signOut),
      ),
    ),
    html("div", { class: "content" }, banner, main),
  );

  /** @type {Page | undefined} */
  let page;
  let timer = 0;

  function draw() {
    timer = 0;
    for (const tab of tabs) refill(tab.count, attention(tab.section.name));
    const isLive = live.connection === "live";
    refill(connection, isLive ? badge("good", "Live") : badge("warn", "Connecting"));
    const lost = live.connection === "lost";
    const cause = lost ? "Not in touch with the bridge" : "The bridge is cut off from its cluster";
    refill(banner, `${cause}, so values may be old.`);
    banner.hidden = !lost && !live.stale;
    page?.update?.();
  }

  function drawSoon() {
    if (!timer) timer = setTimeout(draw, REDRAW_MS);
  }

  function navigate() {
    page?.leave?.();
    const found = route();
    page = found.page;
    document.title = `${page.title} · hibridge`;
    for (const tab of tabs) tab.link.ariaCurrent = tab.section === found.section ? "page" : null;
    fill(main, page.element);
    scrollTo(0, 0);
    draw();
    main.querySelector("h1")?.focus({ preventScroll: true });
  }

  addEventListener("hashchange", navigate);
  setInterval(drawSoon, 1000);
  navigate();
  follow(drawSoon, signOut);
}

document.documentElement.dataset.theme = localStorage.getItem(THEME_KEY) ?? "";
history.scrollRestoration = "manual";
if (location.hash.startsWith(TOKEN_LINK)) {
  keepToken(decode(location.hash.slice(TOKEN_LINK.length)), false);
  history.replaceState(null, "", "#/devices");
}
// Where the console is open already, such a link changes the address and loads nothing.
addEventListener("hashchange", () => location.hash.startsWith(TOKEN_LINK) && location.reload());
if (token()) signIn();
else showSignIn();
