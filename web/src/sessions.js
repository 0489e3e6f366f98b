// The user's sessions, kept up to date from the stream of events.

import * as api from "./api.js";
import { every, find } from "./dom.js";
import { hasEnded } from "./words.js";

const HISTORY = 30;
/** A deadline or a place in the queue changes without an event. */
const POLL_MS = 10_000;

/** @type {Map<number, Session>} */
export const sessions = new Map();
const changes = new EventTarget();
/** Sessions that are being fetched, and whether each has changed again meanwhile. @type {Map<number, boolean>} */
const fetching = new Map();

/**
 * Calls `listener` now, and with the id of each session that changes.
 * @param {(id?: number) => void} listener @param {AbortSignal} signal
 */
export function watch(listener, signal) {
  changes.addEventListener("change", (event) => listener(/** @type {CustomEvent} */ (event).detail), { signal });
  listener();
}

/** @param {Session} session */
export function note(session) {
  const before = sessions.get(session.id);
  // Answers can overtake each other.
  if (before && hasEnded(before) && !hasEnded(session)) return;
  sessions.set(session.id, session);
  changes.dispatchEvent(new CustomEvent("change", { detail: session.id }));
}

/** @param {number} id */
export async function refresh(id) {
  if (fetching.has(id)) return void fetching.set(id, true);
  try {
    do {
      fetching.set(id, false);
      note(await api.get(`sessions/${id}`));
    } while (fetching.get(id));
  } finally {
    fetching.delete(id);
  }
}

/** @param {string} owner Newest first. */
export function sessionsOf(owner) {
  const own = [...sessions.values()].filter((session) => session.owner === owner).sort((a, b) => b.id - a.id);
  return { live: own.filter((session) => !hasEnded(session)), ended: own.filter(hasEnded).slice(0, HISTORY) };
}

/**
 * A list may be older than an event's answer, so it only tells which of the known sessions to fetch.
 * @param {string} owner
 */
async function catchUp(owner) {
  /** @type {Session[]} */
  const live = await api.list("sessions", { owner, live: "true" });
  const outline = (/** @type {Session | undefined} */ of) =>
    JSON.stringify([of?.state, of?.deadline, of?.queue, of?.changing]);
  const listed = new Map(live.map((session) => [session.id, outline(session)]));
  const stale = [...sessions.values()].filter((known) => !hasEnded(known) && outline(known) !== listed.get(known.id));
  live.filter(({ id }) => !sessions.has(id)).forEach(note);
  for (const { id } of stale) await refresh(id);
}

/** @param {string} owner */
async function loadHistory(owner) {
  const after = String(sessionsOf(owner).ended.at(-1)?.id ?? 0);
  (await api.list("sessions", { owner, after })).filter(hasEnded).slice(-HISTORY).forEach(note);
}

/** What fails here is made good by the next poll. @param {string} owner @param {AbortSignal} signal */
export async function keepUp(owner, signal) {
  const ignore = () => {};
  every(POLL_MS, () => catchUp(owner).catch(ignore), signal);
  let partial = "";
  const began = () => {
    find("#link").textContent = partial = "";
    catchUp(owner).then(() => loadHistory(owner)).catch(ignore);
  };
  const text = (/** @type {string} */ more) => {
    const lines = (partial + more).split("\n");
    partial = lines.pop() ?? "";
    for (const line of lines.filter((line) => line.startsWith("data:"))) {
      const id = /** @type {SessionEvent} */ (JSON.parse(line.slice(5))).data.session_id;
      // An admin gets the events of others' sessions too.
      if ((sessions.get(id)?.owner ?? owner) === owner) refresh(id).catch(ignore);
    }
  };
  const broke = () => (find("#link").textContent = "Reconnecting…");
  while (!signal.aborted) {
    await api.follow("events", { accept: "text/event-stream", signal, began, text, broke }).catch(broke);
    await new Promise((wake) => setTimeout(wake, api.backoff(4)));
  }
}
