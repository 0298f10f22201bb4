// The REST API. Paths are relative, so the console also works under a proxy's prefix.

const TOKEN_KEY = "hibridge.token";
/** The bridge sends a comment every 15 s; a longer silence is a dead connection. */
const STREAM_SILENCE_MS = 45_000;

export class ApiError extends Error {
  /**
   * @param {number} status 0 if there was no reply.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function token() {
  return sessionStorage.getItem(TOKEN_KEY) ?? localStorage.getItem(TOKEN_KEY);
}

/**
 * @param {string} value
 * @param {boolean} lasting Whether it outlives the tab.
 */
export function keepToken(value, lasting) {
  (lasting ? localStorage : sessionStorage).setItem(TOKEN_KEY, value);
}

export function forgetToken() {
  sessionStorage.removeItem(TOKEN_KEY);
  localStorage.removeItem(TOKEN_KEY);
}

/**
 * Parses JSON, keeping 64-bit integers exact.
 * @param {string} text
 */
function parse(text) {
  // A reviver is several times slower, and seldom needed.
  if (!/:-?\d{16}/.test(text)) return JSON.parse(text);
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const revive = (_key, value, { source = "" } = {}) =>
    /^-?\d{16,}$/.test(source) && !Number.isSafeInteger(value) ? BigInt(source) : value;
  return JSON.parse(text, revive);
}

/**
 * @param {string} path Under `api/v1/`.
 * @param {RequestInit} options
 */
export async function request(path, options = {}) {
  const headers = { Authorization: `Bearer ${token()}`, ...options.headers };
  const reply = await fetch(`api/v1/${path}`, { ...options, headers, cache: "no-store" }).catch(
    () => Promise.reject(new ApiError(0, "The bridge does not answer.")),
  );
  if (reply.ok) return reply;
  const { detail } = await reply.json().catch(() => ({}));
  throw new ApiError(reply.status, detail ?? `The bridge answered ${reply.status}.`);
}

/**
 * @param {string} path
 * @param {Record<string, string>} query
 * @param {AbortSignal} [signal]
 */
export async function get(path, query = {}, signal = undefined) {
  const reply = await request(`${path}?${new URLSearchParams(query)}`, { signal });
  return parse(await reply.text());
}

/**
 * @param {string} path
 * @param {unknown} body
 */
export async function post(path, body) {
  const headers = { "Content-Type": "application/json" };
  const reply = await request(path, { method: "POST", headers, body: JSON.stringify(body) });
  return parse(await reply.text());
}

/**
 * The items under `key` of every page.
 * @param {string} path
 * @param {string} key
 * @param {Record<string, string>} query
 * @param {AbortSignal} [signal]
 */
export async function getAll(path, key, query = {}, signal = undefined) {
  const items = [];
  let cursor = {};
  for (;;) {
    const page = await get(path, { limit: "1000", ...query, ...cursor }, signal);
    items.push(...page[key]);
    if (!page.next) return items;
    cursor = { cursor: page.next };
  }
}

/** @param {string} id */
export function devicePath(id) {
  return `devices/${encodeURIComponent(id)}`;
}

/**
 * Reads the bridge's server-sent events until they end. EventSource cannot send a token.
 * @param {Response} reply
 * @param {(name: string, data: unknown) => void} handle
 */
export async function readEvents(reply, handle) {
  const reader = reply.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (reader) {
    const watchdog = setTimeout(() => reader.cancel(), STREAM_SILENCE_MS);
    const { done, value } = await reader.read().finally(() => clearTimeout(watchdog));
    if (done) return;
    const blocks = (rest + value).split("\n\n");
    rest = blocks.pop() ?? "";
    for (const block of blocks) {
      const [, name, data] = /^event: ?([^\n]*)\ndata: ?([^\n]*)/m.exec(block) ?? [];
      if (name) handle(name, parse(data));
    }
  }
}
