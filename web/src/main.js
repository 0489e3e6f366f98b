// Logs in, lists the user's sessions, and shows what the address names.

import * as api from "./api.js";
import { complain, describe, empty, every, fill, find, h } from "./dom.js";
import { showForm } from "./form.js";
import { showNodes } from "./nodes.js";
import { showSession } from "./session.js";
import { keepUp, sessions, sessionsOf, watch } from "./sessions.js";
import { allowTerminalStyles } from "./styles.js";
import { startTheme } from "./theme.js";
import { badge, timeLeft, title } from "./words.js";

const main = find("main");
/** These end all that a login, and a view, has started. */
let [login, view] = [new AbortController(), new AbortController()];

/** @param {Session} session */
function entry(session) {
  const [href, left] = [`#/sessions/${session.id}`, timeLeft(session)];
  return h(
    "a",
    { href, "aria-current": location.hash === href && "page" },
    h("b", {}, title(session)),
    badge(session.state),
    h("small", {}, [`#${session.id}`, session.nodes.join(", ")].filter(Boolean).join(" · ")),
    h("small", {}, session.deadline && left ? `${left} left` : left),
  );
}

/** @param {string} user */
function listSessions(user) {
  const { live, ended } = sessionsOf(user);
  const group = (/** @type {string} */ name, /** @type {Session[]} */ some) =>
    some.length ? [h("h2", {}, name), ...some.map(entry)] : [];
  fill(find("#sessions"), ...group("Live", live), ...group("Ended", ended));
}

/** @param {string} heading @param {Child[]} words */
function showWords(heading, ...words) {
  const box = empty(...words);
  box.prepend(h("h1", {}, heading));
  main.replaceChildren(box);
}

/** @param {string} user */
async function route(user) {
  view.abort();
  view = new AbortController();
  const [{ signal }, id] = [view, /^#\/sessions\/(\d+)$/.exec(location.hash)?.[1]];
  const page = location.hash === "#/nodes" ? location.hash : "#/";
  for (const link of find("header nav").children) link.ariaCurrent = link.matches(`[href="${page}"]`) ? "page" : null;
  document.title = "berth";
  listSessions(user);
  main.replaceChildren();
  try {
    if (id) await showSession(main, Number(id), user, signal);
    else if (location.hash === "#/new") showForm(main);
    else if (location.hash === "#/nodes") await showNodes(main, signal);
    else showWords("A terminal in an allocation", "Choose a session, or ", h("a", { href: "#/new" }, "start one"), ".");
  } catch (error) {
    if (!signal.aborted) showWords("This cannot be shown", describe(error));
  }
}

/** @param {string} [why] */
function showLogin(why) {
  [login, view].forEach((scope) => scope.abort());
  sessions.clear();
  document.body.classList.remove("logged-in");
  find("#link").textContent = "";
  showWords("Log in", "Run ", h("code", {}, "berth web"), " on the cluster, and open the link that it prints.");
  if (why) main.firstElementChild?.append(h("span", { class: "problem", role: "alert" }, why));
}

/** @param {string} user */
function enter(user) {
  login.abort();
  login = new AbortController();
  const { signal } = login;
  document.body.classList.add("logged-in");
  find("#user").textContent = user;
  // Many changes in one frame are drawn once.
  let frame = 0;
  watch(() => (frame ||= requestAnimationFrame(() => ((frame = 0), listSessions(user)))), signal);
  every(1000, () => listSessions(user), signal);
  addEventListener("hashchange", () => route(user), { signal });
  keepUp(user, signal);
  route(user);
}

async function start() {
  const ticket = /^#login=(.*)/.exec(location.hash)?.[1];
  let failure;
  if (ticket !== undefined) {
    history.replaceState(null, "", "#/");
    failure = await api.logIn(ticket).catch(describe);
  }
  if (!api.isLoggedIn()) return showLogin(failure || undefined);
  if (failure) complain(failure);
  try {
    enter((await api.get("whoami")).user);
  } catch (error) {
    showLogin(describe(error));
  }
}

allowTerminalStyles();
startTheme();
find("#logout").addEventListener("click", () => api.logOut().catch(complain));
addEventListener("logout", () => showLogin());
addEventListener("hashchange", () => location.hash.startsWith("#login=") && start());
start();
