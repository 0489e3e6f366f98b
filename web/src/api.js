// Calls the HTTP API with the browser's token. It is no cookie, so no other site can make the browser send it.

const TOKEN = "berth.token";
/** The controller sends a comment every 15 s on a quiet stream of events. */
const SILENCE_MS = 40_000;

export class Problem extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const isLoggedIn = () => localStorage.getItem(TOKEN) !== null;

/** @returns {{ id?: string, token?: string }} */
const credential = () => JSON.parse(localStorage.getItem(TOKEN) ?? "{}");

function forgetToken() {
  localStorage.removeItem(TOKEN);
  dispatchEvent(new Event("logout"));
}

/** @param {string} path @param {RequestInit} [options] */
export async function request(path, options = {}) {
  const headers = { Authorization: `Bearer ${credential().token ?? ""}`, ...options.headers };
  const response = await fetch(`v1/${path}`, { ...options, headers }).catch((error) => {
    throw options.signal?.aborted ? error : new Problem(0, "The controller cannot be reached.");
  });
  if (response.ok) return response;
  // A stranger's bad link must not log the user out.
  if (response.status === 401 && path !== "login") forgetToken();
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `The controller answered ${response.status}.`);
}

/** @param {string} path */
export const get = async (path) => (await request(path)).json();

/** @param {string} path @param {object} body @param {Record<string, string>} [more] */
export async function post(path, body, more) {
  const headers = { "Content-Type": "application/json", ...more };
  return (await request(path, { method: "POST", body: JSON.stringify(body), headers })).json();
}

/** @param {string} path */
export const remove = async (path) => (await request(path, { method: "DELETE" })).json();

/** Every item of a list, through all of its pages. @param {string} path @param {Record<string, string>} [filter] */
export async function list(path, filter = {}) {
  const items = [];
  for (let query = filter; ; ) {
    const page = await get(`${path}?${new URLSearchParams(query)}`);
    items.push(...page.items);
    if (page.next == null) return items;
    query = { ...filter, after: page.next };
  }
}

/** @param {string} ticket */
export async function logIn(ticket) {
  localStorage.setItem(TOKEN, JSON.stringify(await post("login", { ticket })));
}

export async function logOut() {
  await remove(`tokens/${credential().id}`).finally(forgetToken);
}

/** @param {number} failures How long to wait after so many, with jitter. */
export const backoff = (failures) => Math.min(200 * 2 ** failures, 4000) * (0.5 + Math.random() / 2);

/**
 * Reads a stream of text, from its start again after every break, until it ends or is refused. A hidden tab lets go of
 * it, since a browser has only six connections to a site.
 * @param {string} path
 * @param {{ accept: string, signal: AbortSignal, began(): void, text(text: string): void, broke?(): void }} reader
 */
export async function follow(path, reader) {
  for (let failures = 0; !reader.signal.aborted; failures++) {
    if (document.hidden) {
      await new Promise((shown) => document.addEventListener("visibilitychange", shown, { once: true }));
      continue;
    }
    const stop = new AbortController();
    const signal = AbortSignal.any([reader.signal, stop.signal]);
    document.addEventListener("visibilitychange", () => stop.abort(), { signal });
    try {
      const response = await request(path, { signal, headers: { Accept: reader.accept } });
      failures = 0;
      reader.began();
      return await readText(response, reader.text, reader.accept === "text/event-stream" ? stop : null);
    } catch (error) {
      if (error instanceof Problem && error.status >= 400 && error.status < 500) throw error;
      if (!document.hidden && !reader.signal.aborted) reader.broke?.();
    } finally {
      stop.abort();
    }
    await new Promise((wake) => setTimeout(wake, backoff(failures)));
  }
}

/** @param {Response} response @param {(text: string) => void} take @param {AbortController | null} ifSilent */
async function readText(response, take, ifSilent) {
  const chunks = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  while (chunks) {
    const timer = setTimeout(() => ifSilent?.abort(), SILENCE_MS);
    const { value } = await chunks.read().finally(() => clearTimeout(timer));
    if (value === undefined) return;
    take(value);
  }
}

/** Saves what a route gives as a file. @param {string} path @param {string} name */
export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
