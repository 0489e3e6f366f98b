// States, times and sizes, as the page shows them.

import { h } from "./dom.js";

const TONES = {
  good: ["ready", "running", "up", "succeeded", "passed", "healthy"],
  bad: ["failed", "expired", "interrupted", "lost", "unhealthy"],
  over: ["completed", "cancelled", "skipped", "waiting", "drained"],
};

/** @param {string} state */
export function badge(state) {
  const tone = Object.entries(TONES).find(([, states]) => states.includes(state))?.[0] ?? "wait";
  return h("span", { class: `state ${tone}` }, state);
}

/** @param {Session} session */
export const hasEnded = ({ state }) => ["completed", "failed", "cancelled", "expired"].includes(state);

/** @param {Session} session */
export const isUp = ({ state }) => state === "ready" || state === "running";

/** @param {Session} session */
export const title = (session) => session.name || `Session ${session.id}`;

/** The two largest units: `3h 12m`. @param {number} ms */
export function span(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${minutes % 60}m`;
  return minutes ? `${minutes}m ${seconds % 60}s` : `${seconds}s`;
}

/** @param {Session} session */
export function timeLeft(session) {
  if (hasEnded(session)) return "";
  if (session.deadline) return span(Date.parse(session.deadline) - Date.now());
  return isUp(session) ? "unbounded" : "";
}

const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {string | null | undefined} time */
export const moment = (time) => (time ? MOMENT.format(new Date(time)) : "");

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
