// What a session's other tabs show. Each fills an element; it is called again whenever the session changes.

import * as api from "./api.js";
import { button, describe, empty, fill, h, table } from "./dom.js";
import { badge, hasEnded, moment, size } from "./words.js";

/** @typedef {(pane: HTMLElement, session: Session, signal: AbortSignal) => Promise<void>} Pane */

const MOST_ROWS = 1000;
const LONGEST_LOG = 200_000;
// eslint-disable-next-line no-control-regex
const ESCAPES = /\x1b(?:\[[0-?]*[ -/]*[@-~]|[\]P^_][^\x07\x1b]*(?:\x07|\x1b\\)?|[ -/]*[0-~])|[\0-\x08\x0b-\x1f\x7f]/g;

/** @type {Pane} */
export async function events(pane, { id }, signal) {
  /** @type {SessionEvent[]} */
  const all = await api.list("events", { session: String(id) });
  const rows = all.slice(-MOST_ROWS).map(({ time, type, data }) => [
    moment(time),
    type.replace(/^berth\.(session\.)?|\.v\d+$/g, "").replaceAll(".", " "),
    [data.user, data.reason].filter(Boolean).join(": "),
  ]);
  if (!signal.aborted) fill(pane, table(["Time", "Event", "Detail"], rows));
}

/** @type {Pane} */
export async function log(pane, { id }, signal) {
  const text = pane.querySelector("pre") ?? h("pre");
  let all = "";
  pane.replaceChildren(text);
  await api.follow(`sessions/${id}/logs?follow=true`, {
    accept: "application/octet-stream",
    signal,
    began: () => (all = ""),
    text(more) {
      const isAtEnd = pane.scrollHeight - pane.scrollTop - pane.clientHeight < 40;
      all = (all + more).slice(-LONGEST_LOG);
      text.textContent = all.replace(ESCAPES, "");
      if (isAtEnd) pane.scrollTop = pane.scrollHeight;
    },
  });
  if (!all && !signal.aborted) fill(pane, empty("This session printed nothing."));
}

/** @type {Pane} */
export async function recording(pane, { id }) {
  const save = button("Export the recording", () => api.download(`sessions/${id}/recording`, `${id}.cast`));
  const note = empty("This session is sensitive: its input and output are recorded, and each export is audited.");
  note.append(save);
  fill(pane, note);
}

/** @type {Pane} */
export async function outputs(pane, session, signal) {
  /** @type {Output[]} */
  const files = await api.list(`sessions/${session.id}/outputs`);
  if (signal.aborted) return;
  if (files.length === 0) {
    const [before, after] = hasEnded(session) ? ["Nothing was left in ", "."] : ["Files in ", " are kept at the end."];
    return fill(pane, empty(before, h("code", {}, "$BERTH_OUTPUTS"), after));
  }
  const rows = files.slice(0, MOST_ROWS).map(({ path, size: bytes, sha256 }) => {
    const route = `sessions/${session.id}/outputs/${encodeURIComponent(path)}`;
    const save = button("Download", () => api.download(route, path.split("/").pop() ?? path));
    save.ariaLabel = `Download ${path}`;
    return [h("code", {}, path), size(bytes), h("code", { title: sha256, class: "faint" }, sha256.slice(0, 16)), save];
  });
  const more = files.length - rows.length;
  const rest = more > 0 && empty(`${more} more: `, h("code", {}, `berth outputs ${session.id}`));
  fill(pane, table(["File", "Size", "SHA-256", ""], rows), rest);
}

/** @type {Pane} */
export async function steps(pane, session) {
  const rows = (session.steps ?? []).map((step) => [
    step.pipeline,
    step.name,
    badge(step.state),
    String(step.attempts),
    step.error ?? String(step.exit_code ?? ""),
  ]);
  fill(pane, table(["Pipeline", "Step", "State", "Attempts", "Result"], rows));
}

/** @type {Pane} */
export async function score(pane, session) {
  const row = (/** @type {Check} */ check) => [
    check.name,
    badge(check.passed ? "passed" : "failed"),
    `${check.points} of ${check.max}`,
  ];
  fill(pane, table(["Check", "Result", "Points"], session.score?.checks.map(row) ?? []));
}

/** Shows a pane, or else why it cannot be had. @param {Pane} show @param {Parameters<Pane>} what */
export async function attempt(show, ...what) {
  const [pane, , signal] = what;
  try {
    await show(...what);
  } catch (error) {
    if (!signal.aborted) fill(pane, empty(describe(error)));
  }
}
