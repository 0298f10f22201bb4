// Pick a message that no mapping took, edit YAML, and see what it would yield. Nothing is stored.

import { get, post } from "./api.js";
import {
  badge,
  card,
  download,
  empty,
  fill,
  heading,
  html,
  problem,
  refill,
  segments,
  toolCard,
} from "./dom.js";
import { ago, dateTime, factList, interfaceChips, reading } from "./format.js";

const TYPING_PAUSE_MS = 250;
const FAILURES_POLL_MS = 3000;

/** The work in hand, which outlives a visit to another page. */
const work = {
  /** @type {Sample} */
  sample: { channel: "mqtt", topic: "", payload: "" },
  yaml: "",
  /** What the bridge last drafted: YAML that is still just that may be replaced unasked. */
  drafted: "",
};

/** @param {Trial["devices"][number]} device */
function yielded({ id, online, interfaces, fields, parameters }) {
  const time = fields.find((field) => field.time)?.time;
  return [
    html("h3", {}, id, " ", online !== undefined && badge("plain", online ? "Online" : "Offline")),
    html("p", { class: "chips" }, interfaceChips(interfaces)),
    factList(
      fields.map((field) => [
        [field.name, " ", html("code", { class: "label" }, field.type)],
        reading(field),
      ]),
    ),
    time && html("p", { class: "label" }, `Sampled ${dateTime(time)}`),
    parameters.length > 0 && html("p", { class: "label" }, `Controls: ${parameters.join(", ")}`),
  ];
}

/**
 * @param {Trial["diagnostics"][number]} mistake
 * @param {HTMLTextAreaElement} editor
 */
function mistakeButton({ line, column, message, hint }, editor) {
  const click = () => {
    const lines = editor.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((sum, text) => sum + text.length + 1, 0);
    editor.focus();
    editor.setSelectionRange(start + column - 1, start + (lines[line - 1]?.length ?? 0));
  };
  const text = [html("strong", {}, `Line ${line}: `), message, hint && `\n${hint}`];
  return html("button", { class: "problem", click }, text);
}

/**
 * YAML lives by indentation, and Tab must stay free for moving on.
 * @param {KeyboardEvent} event
 * @param {HTMLTextAreaElement} editor
 */
function keepIndentation(event, editor) {
  if (event.key !== "Enter" || event.isComposing) return;
  const line = editor.value.slice(0, editor.selectionStart).split("\n").at(-1) ?? "";
  const indentation = (/^ *(- )?/.exec(line)?.[0].length ?? 0) + (line.endsWith(":") ? 2 : 0);
  // The one way to insert text that can be undone.
  if (document.execCommand("insertText", false, `\n${" ".repeat(indentation)}`)) {
    event.preventDefault();
  }
}

/**
 * The latest failure on each topic.
 * @param {(sample: Sample) => void} pick
 */
function inbox(pick) {
  const list = html("div", { class: "inbox" });
  const notice = html("div");
  /** @type {Map<string, HTMLButtonElement>} */
  const buttons = new Map();
  /** @type {Map<string, Failure>} */
  let failures = new Map();
  /** @param {Sample} sample */
  const keyOf = ({ channel, topic, path }) => JSON.stringify([channel, topic, path ?? ""]);

  function draw() {
    // A row keeps its place: one that moved with each message could not be clicked.
    for (const [key, button] of buttons) {
      if (failures.has(key)) continue;
      buttons.delete(key);
      button.remove();
    }
    for (const [key, failure] of failures) {
      const click = () => pick(failures.get(key) ?? failure);
      const button = buttons.get(key) ?? list.appendChild(html("button", { click }));
      buttons.set(key, button);
      button.ariaPressed = String(key === keyOf(work.sample));
      const reason = html(
        "span",
        { class: "label", title: failure.reason },
        `${failure.kind}: ${failure.reason}`,
      );
      refill(button, html("code", {}, failure.topic), ago(failure.time), reason);
    }
  }

  async function load() {
    try {
      const [{ messages }, { errors }] = await Promise.all([
        get("mappings/failures"),
        get("mappings"),
      ]);
      failures = new Map(
        messages.reverse().map((/** @type {Failure} */ each) => [keyOf(each), each]),
      );
      const broken =
        errors.length > 0 && problem(`The files' last edit was not taken:\n${errors.join("\n")}`);
      refill(notice, broken, !failures.size && empty("None. Type a message below to try one."));
    } catch (error) {
      refill(notice, problem(error));
    }
    draw();
  }

  return { element: card("Unmatched and rejected messages", notice, list), load, draw };
}

/** @returns {Page} */
export function workbenchPage() {
  const plain = { spellcheck: "false", autocapitalize: "off", autocomplete: "off" };
  const topic = html("input", { ...plain, input: () => edit({ topic: topic.value }) });
  const payload = html("textarea", {
    ...plain,
    rows: 6,
    input: () => edit({ [isBinary() ? "payload_hex" : "payload"]: payload.value }),
  });
  const payloadLabel = html("span");
  const channels = segments(
    "Channel",
    [
      ["MQTT", "mqtt"],
      ["Webhook", "webhook"],
      ["Poll", "poll"],
    ],
    (channel) => edit({ channel }),
  );
  const editor = html("textarea", {
    ...plain,
    class: "yaml",
    rows: 16,
    "aria-label": "Mapping as YAML",
    placeholder: "While this is empty, the mappings in use are tried.",
    input: () => edit({}),
    keydown: (/** @type {KeyboardEvent} */ event) => keepIndentation(event, editor),
  });
  const result = html("div", { class: "yield", "aria-live": "polite" });
  const messages = inbox(pick);
  let timer = 0;
  let attempts = 0;

  function isBinary() {
    return work.sample.payload_hex !== undefined;
  }

  /** @param {Partial<Sample>} change */
  function edit(change) {
    work.sample = { ...work.sample, ...change };
    work.yaml = editor.value;
    channels.press(work.sample.channel);
    clearTimeout(timer);
    timer = setTimeout(attempt, TYPING_PAUSE_MS);
  }

  function show() {
    topic.value = work.sample.topic;
    payload.value = work.sample.payload_hex ?? work.sample.payload;
    const cut = work.sample.truncated ? " (only its start was kept)" : "";
    fill(payloadLabel, isBinary() ? "Payload in hexadecimal" : "Payload", cut);
    editor.value = work.yaml;
    edit({});
    messages.draw();
  }

  /** @param {Sample} sample */
  function pick(sample) {
    work.sample = sample;
    show();
    if (work.yaml === work.drafted) draft();
  }

  async function draft() {
    const [sample, before] = [work.sample, work.yaml];
    try {
      const { mapping } = await post("mappings/draft", sample);
      if (work.yaml !== before || work.sample.topic !== sample.topic) return;
      work.yaml = work.drafted = mapping ?? "";
      show();
    } catch (error) {
      clearTimeout(timer);
      fill(result, problem(error));
    }
  }

  async function attempt() {
    const mine = ++attempts;
    /** @type {Content} */
    let content = empty("Pick a message, or type one.");
    try {
      if (work.sample.topic || work.yaml) {
        /** @type {Trial} */
        const trial = await post("mappings/try", {
          ...work.sample,
          mapping: work.yaml.trim() ? work.yaml : undefined,
        });
        content = [
          trial.diagnostics.map((mistake) => mistakeButton(mistake, editor)),
          trial.devices.map(yielded),
          trial.rejected.map(problem),
          trial.notes.map((note) => html("p", { class: "label" }, note)),
        ];
      }
    } catch (error) {
      content = problem(error);
    }
    if (mine === attempts) fill(result, content);
  }

  const redraft = () =>
    (work.yaml === work.drafted || confirm("Replace your YAML with a new draft?")) && draft();
  const save = () => download("mapping.yaml", new Blob([work.yaml]));
  const element = html(
    "div",
    {},
    heading(
      "Workbench",
      html("p", { class: "muted" }, "Try a mapping. The bridge is not changed."),
    ),
    html(
      "div",
      { class: "workbench" },
      html(
        "div",
        { class: "stack" },
        messages.element,
        toolCard(
          "Message",
          channels.element,
          html("label", {}, "Topic", topic),
          html("label", {}, payloadLabel, payload),
        ),
      ),
      html(
        "div",
        { class: "stack" },
        toolCard(
          "Mapping",
          [
            html("button", { click: redraft }, "Draft from message"),
            html("button", { click: save }, "Download"),
          ],
          editor,
        ),
        card("Result", result),
      ),
    ),
  );
  show();
  messages.load();
  const poll = setInterval(() => document.hidden || messages.load(), FAILURES_POLL_MS);
  return { title: "Workbench", element, leave: () => clearInterval(poll) };
}
