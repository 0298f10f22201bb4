// Controls and commands, made from their parameters' types.

import { devicePath, post } from "./api.js";
import { fill, html, problem, segments } from "./dom.js";
import { booleanWords } from "./format.js";

/** @type {Record<string, Record<string, unknown>>} */
const INPUTS = {
  color: { type: "color" },
  date: { type: "date" },
  datetime: { type: "datetime-local", step: 1 },
  double: { type: "number", step: "any" },
  duration: { type: "text", placeholder: "PT15M" },
  int32: { type: "number", step: 1 },
  // A number input would round it.
  int64: { type: "text", inputmode: "numeric", pattern: "-?[0-9]+" },
  time: { type: "time", step: 1 },
};

/**
 * A field's value as an input of that type takes it.
 * @param {string} type
 * @param {Value} value
 */
function toInput(type, value) {
  const text = String(value);
  if (type === "color") return `#${text.replace("#", "").slice(0, 6)}`;
  const date = new Date(text);
  if (type !== "datetime" || Number.isNaN(date.getTime())) return text;
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

/**
 * The inputs for one parameter.
 * @param {Parameter} parameter
 */
function editor({ name, label = name, type, unit, min, max, options }) {
  const common = { "aria-label": label, required: type !== "string" };
  const choices = type === "boolean" ? ["false", "true"] : options;
  const input = choices
    ? html(
        "select",
        common,
        choices.map((option) => html("option", { value: option }, option)),
      )
    : html("input", { ...common, min, max, ...INPUTS[type] });
  const step = type === "double" && Number(max) - Number(min) < 50 ? 0.1 : 1;
  const slider =
    input.type === "number" && min !== undefined && max !== undefined
      ? html("input", { type: "range", min, max, step, "aria-label": `${label} slider` })
      : null;
  slider?.addEventListener("input", () => {
    input.value = slider.value;
  });
  input.addEventListener("input", () => {
    if (slider) slider.value = input.value;
  });
  // Nothing is chosen until the device or the user has said so.
  if (choices) input.value = "";
  return {
    content: [slider, input, unit && html("span", { class: "muted" }, unit)],
    read() {
      if (type === "boolean") return input.value === "true";
      if (type === "datetime") return new Date(input.value).toISOString();
      return input.type === "number" ? Number(input.value) : input.value;
    },
    /** @param {Value} value */
    write(value) {
      input.value = toInput(type, value);
      if (slider) slider.value = input.value;
    },
  };
}

/** Sends one request at a time, and shows how it went. */
function sender() {
  const outcome = html("div", { class: "outcome", role: "status" });
  let busy = false;
  return {
    outcome,
    /**
     * @param {string} path
     * @param {object} body
     */
    async send(path, body) {
      if (busy) return false;
      busy = true;
      fill(outcome, html("span", {}, "Sending…"));
      try {
        await post(path, body);
        const done = html("span", {}, "Sent");
        fill(outcome, done);
        setTimeout(() => done.remove(), 3000);
        return true;
      } catch (error) {
        fill(outcome, problem(error));
        return false;
      } finally {
        busy = false;
      }
    },
  };
}

/**
 * @param {string} label
 * @param {HTMLElement} outcome
 * @param {() => void} act
 * @param {Content[]} content
 */
function row(label, outcome, act, ...content) {
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    act();
  };
  const title = html("span", { class: "title" }, label);
  return html("form", { class: "control", "aria-label": label, submit }, title, content, outcome);
}

/**
 * A control shows what the device reports, not what it was last told.
 * @param {string} device
 * @param {Parameter} parameter
 * @returns {{element: HTMLElement, show: (fields: Field[]) => void}}
 */
export function control(device, parameter) {
  const { name, label = name } = parameter;
  const { outcome, send } = sender();
  /** @param {unknown} value */
  const set = (value) => send(`${devicePath(device)}/control`, { [name]: value });
  /** @param {Field[]} fields */
  const reported = (fields) =>
    fields.find((field) => field.name === name && (field.unit ?? undefined) === parameter.unit)
      ?.value;

  if (parameter.type === "boolean") {
    // Two buttons, not a toggle: a click says what is wanted even if the state shown is stale.
    const [no, yes] = booleanWords(name);
    const states = segments(
      label,
      [
        [no, false],
        [yes, true],
      ],
      set,
    );
    const element = row(label, outcome, () => {}, states.element);
    return { element, show: (fields) => states.press(reported(fields)) };
  }

  const { content, read, write } = editor(parameter);
  let edited = false;
  /** @type {Value | undefined} */
  let shown;
  const apply = async () => {
    if (await set(read())) edited = false;
  };
  const inputs = html("div", { class: "inputs" }, content, html("button", {}, "Set"));
  inputs.addEventListener("input", () => {
    edited = true;
  });
  return {
    element: row(label, outcome, apply, inputs),
    show(fields) {
      const value = reported(fields);
      if (edited || value === undefined || value === shown) return;
      shown = value;
      write(value);
    },
  };
}

/**
 * @param {string} device
 * @param {Device["commands"][number]} command
 */
export function command(device, { name, parameters }) {
  const { outcome, send } = sender();
  const editors = parameters.map((parameter) => ({ parameter, ...editor(parameter) }));
  const run = () =>
    send(
      `${devicePath(device)}/commands/${encodeURIComponent(name)}`,
      Object.fromEntries(editors.map((each) => [each.parameter.name, each.read()])),
    );
  const inputs = editors.map(({ parameter, content }) =>
    html(
      "div",
      { class: "inputs" },
      html("span", { class: "muted" }, parameter.label ?? parameter.name),
      content,
    ),
  );
  return row(name, outcome, run, inputs, html("button", {}, "Run"));
}
