// Builds elements. Text only ever becomes text nodes, so nothing that a device sends is markup.

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, unknown>} attributes A function listens to the event of that name.
 * @param {Content[]} content
 */
function build(element, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      element.addEventListener(name, (event) => value(event));
    } else if (value !== undefined && value !== false) {
      element.setAttribute(name, value === true ? "" : String(value));
    }
  }
  return fill(element, content);
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, unknown>} attributes
 * @param {Content[]} content
 */
export function html(tag, attributes = {}, ...content) {
  return build(document.createElement(tag), attributes, content);
}

/**
 * @template {keyof SVGElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, unknown>} attributes
 * @param {Content[]} content
 */
export function svg(tag, attributes = {}, ...content) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, content);
}

/**
 * @param {Content} content
 * @returns {(Node | string)[]}
 */
function flatten(content) {
  if (Array.isArray(content)) return content.flatMap(flatten);
  return content ? [content] : [];
}

/**
 * Replaces an element's content.
 * @template {Element} E
 * @param {E} element
 * @param {Content[]} content
 */
export function fill(element, ...content) {
  element.replaceChildren(...flatten(content));
  return element;
}

/**
 * Like `fill`, but leaves equal content alone, and with it the focus and the selection.
 * @param {Element} element
 * @param {Content[]} content
 */
export function refill(element, ...content) {
  const wanted = html("div", {}, content).childNodes;
  const present = [...element.childNodes];
  if (wanted.length !== present.length) {
    element.replaceChildren(...wanted);
    return;
  }
  for (const [index, node] of [...wanted].entries()) {
    if (!node.isEqualNode(present[index])) present[index].replaceWith(node);
  }
}

const ICONS = {
  devices: "M4 4h6v6H4zM14 4h6v6h-6zM4 14h6v6H4zM14 14h6v6h-6z",
  alarms: "M4 17h16l-2-3v-4a6 6 0 0 0-12 0v4zM10 20.5h4",
  links: "M3 12h4l3-7 4 14 3-7h4",
  workbench: "M8 7l-5 5 5 5M16 7l5 5-5 5M13.5 5l-3 14",
  search: "M4 10.5a6.5 6.5 0 1 0 13 0a6.5 6.5 0 1 0-13 0M15.5 15.5L20 20",
  theme: "M12 4a8 8 0 1 0 8 9.5A6.5 6.5 0 0 1 12 4z",
  leave: "M10 4H5v16h5M10 12h10M16 8l4 4-4 4",
  back: "M14 6l-6 6 6 6",
};

/** @param {keyof typeof ICONS} name */
export function icon(name) {
  const attributes = { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg", attributes, svg("path", { d: ICONS[name] }));
}

/**
 * @param {"good" | "bad" | "warn" | "plain"} tone
 * @param {string} text
 */
export function badge(tone, text) {
  return html("span", { class: `badge ${tone}` }, text);
}

/**
 * @param {string} title
 * @param {Content[]} content
 */
export function card(title, ...content) {
  return html("section", { class: "card", "aria-label": title }, html("h2", {}, title), content);
}

/**
 * A card with buttons beside its title.
 * @param {string} title
 * @param {Content} tools
 * @param {Content[]} content
 */
export function toolCard(title, tools, ...content) {
  const header = html("header", {}, html("h2", {}, title), tools);
  return html("section", { class: "card", "aria-label": title }, header, content);
}

/**
 * @param {string} name
 * @param {Blob} content
 */
export function download(name, content) {
  const href = URL.createObjectURL(content);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {Content[]} content */
export function empty(...content) {
  return html("p", { class: "empty" }, content);
}

/** @param {unknown} error */
export function problem(error) {
  const text = error instanceof Error ? error.message : String(error);
  return html("p", { class: "problem", role: "alert" }, text);
}

/**
 * @param {string} title
 * @param {Content[]} aside
 */
export function heading(title, ...aside) {
  return html("header", { class: "heading" }, html("h1", { tabindex: -1 }, title), aside);
}

/**
 * A row of buttons. `press` shows which one is in force.
 * @template T
 * @param {string} label
 * @param {[string, T][]} choices
 * @param {(value: T) => void} choose
 */
export function segments(label, choices, choose) {
  const buttons = choices.map(([text, value]) =>
    html("button", { type: "button", click: () => choose(value) }, text),
  );
  return {
    element: html("div", { class: "segments", role: "group", "aria-label": label }, buttons),
    /** @param {unknown} current */
    press(current) {
      for (const [index, button] of buttons.entries()) {
        button.ariaPressed = String(choices[index][1] === current);
      }
    },
  };
}
