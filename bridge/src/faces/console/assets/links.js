// The health of the store and of each connection.

import { badge, heading, html, refill } from "./dom.js";
import { ago } from "./format.js";
import { live } from "./live.js";

/** @param {Link} link */
function linkRow({ name, up, required, since, reason }) {
  const weight = required ? "Needed for readiness" : "Optional";
  return html(
    "li",
    {},
    up ? badge("good", "up") : badge(required ? "bad" : "warn", "down"),
    html("div", {}, html("strong", {}, name), html("p", { class: "label" }, reason ?? weight)),
    ago(since),
  );
}

/** @returns {Page} */
export function linksPage() {
  const summary = html("p", { class: "muted" });
  const list = html("ul", { class: "card events", "aria-label": "Links" });
  const about = html(
    "p",
    { class: "muted footer" },
    `hibridge ${live.status.version}`,
    html("a", { href: "metrics" }, "Metrics"),
    html("a", { href: "openapi.json" }, "OpenAPI"),
  );

  function update() {
    const { links } = live.status;
    refill(summary, `${links.filter((link) => link.up).length} of ${links.length} up`);
    refill(list, links.toSorted((a, b) => Number(a.up) - Number(b.up)).map(linkRow));
  }

  return {
    title: "Links",
    element: html("div", {}, heading("Links", summary), list, about),
    update,
  };
}
