// One session: its facts, what can be done to it, and its tabs.

import * as api from "./api.js";
import { ask, button, every, fill, h } from "./dom.js";
import * as panes from "./panes.js";
import { note, sessions, watch } from "./sessions.js";
import { TerminalPane } from "./terminal.js";
import { badge, hasEnded, isUp, moment, timeLeft, title } from "./words.js";

/** @type {[string, panes.Pane | null, (session: Session, isOwn: boolean) => unknown][]} */
const TABS = [
  ["Terminal", null, (_, isOwn) => isOwn],
  ["Steps", panes.steps, (session) => session.steps?.length],
  ["Score", panes.score, (session) => session.score],
  ["Events", panes.events, () => true],
  ["Log", panes.log, (session, isOwn) => isOwn && !session.sensitive],
  ["Recording", panes.recording, (session) => session.sensitive],
  ["Outputs", panes.outputs, (_, isOwn) => isOwn],
];

/** @param {Session} session */
function facts(session) {
  const all = {
    Session: String(session.id),
    Nodes: session.nodes.join(", "),
    "Time left": timeLeft(session),
    Vcluster: session.vcluster,
    Template: session.template,
    Uenv: session.environment.uenv,
    Health: session.health && badge(session.health.healthy ? "healthy" : "unhealthy"),
    Ports: Object.entries(session.ports ?? {}).map((pair) => pair.join(" ")).join(", "),
    Score: session.score && `${session.score.points} of ${session.score.max}`,
    Ended: moment(session.ended_at),
    "Exit code": session.exit_code?.toString(),
    Reason: session.reason,
    Error: session.error,
  };
  return Object.entries(all).map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value)));
}

/** Each button, and when it is offered. @param {number} id @returns {[HTMLElement, (session: Session) => unknown][]} */
function actions(id) {
  const act = async (/** @type {string} */ action) => note(await api.post(`sessions/${id}/${action}`, {}));
  const extend = async () => {
    const by = h("input", { value: "1h", required: true });
    const label = h("label", {}, "Time to add, such as 30m or 2h", by);
    if (await ask(`Extend session ${id}`, "Extend", label)) {
      note(await api.post(`sessions/${id}/extend`, { by: by.value }));
    }
  };
  const sure = (/** @type {string} */ verb, /** @type {string} */ warning) =>
    ask(`${verb} session ${id}?`, `${verb} session`, h("p", {}, warning));
  const pause = async () => (await sure("Pause", "Its programs end. Its workspace is kept.")) && act("pause");
  const finish = async () => (await sure("Finish", "It is collected, graded and ended.")) && act("finish");
  const cancel = async () => (await sure("Cancel", "Its programs end.")) && note(await api.remove(`sessions/${id}`));
  const isLive = (/** @type {Session} */ session) => !hasEnded(session) && session.state !== "stopping";
  return [
    [button("Extend", extend), (session) => isLive(session) && session.deadline],
    [button("Pause", pause), isUp],
    [button("Resume", () => act("resume"), "primary"), (session) => session.state === "paused"],
    [button("Retry", () => act("retry"), "primary"), (session) => session.state === "interrupted"],
    [button("Continue", () => act("continue")), (session) => session.state === "interrupted"],
    [button("Finish", finish), isUp],
    [button("Cancel", cancel, "danger"), isLive],
  ];
}

/** Arrow keys move between the tabs. @param {KeyboardEvent} event @param {HTMLElement[]} tabs */
function moveAlong(event, tabs) {
  const shown = tabs.filter((tab) => !tab.hidden);
  const at = shown.findIndex((tab) => tab === event.target);
  const to = { ArrowLeft: at - 1, ArrowRight: (at + 1) % shown.length, Home: 0, End: -1 }[event.key];
  if (to === undefined) return;
  shown.at(to)?.focus();
  shown.at(to)?.dispatchEvent(new Event("choose"));
}

/**
 * Returns what shows a new state of the session.
 * @param {HTMLElement} card @param {Session} session @param {boolean} isOwn @param {AbortSignal} signal
 */
function tabbed(card, session, isOwn, signal) {
  const terminal = new TerminalPane(session, signal);
  const other = h("div", { tabindex: 0 });
  const tabs = TABS.map(([name]) => h("button", { role: "tab" }, name));
  const list = h("div", { role: "tablist", "aria-label": "Parts of the session" }, ...tabs);
  let chosen = TABS.findIndex(([name]) => name === firstTab(session, isOwn));
  let loading = new AbortController();
  const show = (latest = session) => {
    session = latest;
    tabs.forEach((tab, index) => {
      Object.assign(tab, { ariaSelected: String(index === chosen), tabIndex: index === chosen ? 0 : -1 });
      tab.hidden = !TABS[index][2](session, isOwn);
    });
    const [name, pane] = TABS[chosen];
    Object.assign(terminal.element, { role: "tabpanel", ariaLabel: "Terminal", hidden: pane !== null });
    Object.assign(other, { role: "tabpanel", ariaLabel: name, hidden: pane === null });
    loading.abort();
    loading = new AbortController();
    if (pane) panes.attempt(pane, other, session, AbortSignal.any([signal, loading.signal]));
    else terminal.update(session);
  };
  tabs.forEach((tab, index) => {
    const choose = () => {
      chosen = index;
      other.replaceChildren();
      show();
    };
    tab.addEventListener("choose", choose);
    tab.addEventListener("click", () => (choose(), index === 0 && terminal.focus()));
  });
  list.addEventListener("keydown", (event) => moveAlong(event, tabs));
  card.append(list, terminal.element, other);
  return show;
}

/** @param {Session} session @param {boolean} isOwn */
function firstTab(session, isOwn) {
  if (session.score) return "Score";
  if (!isOwn || (hasEnded(session) && session.sensitive)) return "Events";
  return hasEnded(session) ? "Log" : "Terminal";
}

/** @param {HTMLElement} main @param {number} id @param {string} user @param {AbortSignal} signal */
export async function showSession(main, id, user, signal) {
  /** @type {Session} */
  let session = await api.get(`sessions/${id}`);
  if (signal.aborted) return;
  note(session);
  const [heading, list, buttons] = [h("div", { class: "row" }), h("dl", { class: "facts" }), actions(id)];
  const offered = h("div", { class: "row end" }, ...buttons.map(([element]) => element));
  const card = h("div", { class: "card panes" });
  main.replaceChildren(h("div", { class: "row" }, heading, offered), list, card);
  const showTabs = tabbed(card, session, session.owner === user, signal);
  every(1000, () => fill(list, ...facts(session)), signal);
  watch((changed = id) => {
    if (changed !== id) return;
    session = sessions.get(id) ?? session;
    document.title = `${title(session)} · berth`;
    fill(heading, h("h1", {}, title(session)), badge(session.state), session.sensitive && badge("recorded"));
    fill(list, ...facts(session));
    buttons.forEach(([element, applies]) => (element.hidden = !applies(session)));
    showTabs(session);
  }, signal);
}
