// A session's terminal. Its shell is kept, and the tab remembers its seat, so a reload returns to the same shell.

import { FitAddon } from "../vendor/addon-fit.mjs";
import { Terminal } from "../vendor/xterm.mjs";
import { button, empty, fill, find, h } from "./dom.js";
import { Link } from "./link.js";
import { terminalTheme } from "./theme.js";
import { badge, hasEnded, isUp, moment } from "./words.js";

const REFUSED = "No WebSocket gets through: a proxy must pass them on, and be named in http.public_url.";

const newViewer = () => String(crypto.getRandomValues(new BigUint64Array(1))[0] | 1n);

/** Ctrl+. leaves the terminal, which takes Tab for itself, and Ctrl+Shift+C copies. @param {KeyboardEvent} event */
function isForTerminal(event) {
  const [leaves, copies] = [event.key === ".", event.shiftKey && event.code === "KeyC"];
  if (!event.ctrlKey || !(leaves || copies)) return true;
  event.preventDefault();
  if (leaves) find("[role=tab][aria-selected=true]").focus();
  else document.execCommand("copy");
  return false;
}

/** @param {Session} session */
function whyNoTerminal({ state, reason, queue }) {
  const start = queue?.estimated_start ? ` It should start by ${moment(queue.estimated_start)}.` : "";
  const place = queue ? ` It is number ${queue.position} in the queue.${start}` : "";
  return `This session is ${state}${reason ? ` (${reason})` : ""}.${place}`;
}

export class TerminalPane {
  #terminal = new Terminal({
    fontFamily: getComputedStyle(document.documentElement).getPropertyValue("--mono"),
    fontSize: 14,
    lineHeight: 1.2,
    scrollback: 10_000,
    minimumContrastRatio: 3,
    theme: terminalTheme(),
  });
  #fit = new FitAddon();
  #grid = h("div", { class: "grid" });
  #cover = empty();
  #status = h("span", { role: "status", class: "faint" });
  #node = h("select", { "aria-label": "Node" });
  #newShell = button("Open a shell", () => this.#openAnother(), "quiet");
  #hangUp = button("Hang up", () => this.#leave("hangup", "You have hung up."), "quiet");
  #hint = h("span", { class: "faint hint" }, h("kbd", {}, "Ctrl+."), " leaves the terminal");
  #bar = h("div", { class: "row status" }, this.#status, this.#hint, this.#node, this.#newShell, this.#hangUp);
  /** @type {Link | null} */
  #link = null;
  #wasUp = false;
  element = h("div", {}, h("div", { class: "screen" }, this.#grid, this.#cover), this.#bar);

  /** @param {Session} session @param {AbortSignal} signal */
  constructor(session, signal) {
    this.session = session;
    this.key = `berth.seat.${session.id}.${session.created_at}`;
    const [terminal, encoder] = [this.#terminal, new TextEncoder()];
    terminal.loadAddon(this.#fit);
    terminal.attachCustomKeyEventHandler(isForTerminal);
    terminal.onData((text) => this.#link?.type(encoder.encode(text)));
    terminal.onBinary((text) => this.#link?.type(Uint8Array.from(text, (byte) => byte.charCodeAt(0))));
    terminal.onResize((size) => this.#link?.say({ type: "resize", ...size }));
    this.#node.addEventListener("change", () => this.#openAnother());
    const observer = new ResizeObserver(() => this.#resize());
    observer.observe(this.#grid);
    addEventListener("theme", () => (terminal.options.theme = terminalTheme()), { signal });
    signal.addEventListener("abort", () => {
      observer.disconnect();
      this.#link?.close("detach");
      terminal.dispose();
    });
  }

  #resize() {
    if (this.#terminal.element && this.#grid.offsetHeight > 0) this.#fit.fit();
  }

  focus() {
    this.#terminal.focus();
  }

  /** For a pane that can be seen. It opens a shell when the session comes up. @param {Session} session */
  update(session) {
    const takesTerminals = isUp(session) && !session.changing;
    const comesUp = takesTerminals && !this.#wasUp;
    [this.session, this.#wasUp] = [session, takesTerminals];
    if (hasEnded(session) || session.state === "paused") sessionStorage.removeItem(this.key);
    const steps = session.steps?.map((step) => h("div", { class: "row" }, step.name, badge(step.state))) ?? [];
    fill(this.#cover, h("p", {}, whyNoTerminal(session)), ...steps);
    fill(this.#node, ...session.nodes.map((node) => h("option", {}, node)));
    if (comesUp && !this.#link) {
      this.#connect(JSON.parse(sessionStorage.getItem(this.key) ?? "null") ?? { viewer: newViewer() });
    }
    this.#showControls();
  }

  #showControls() {
    this.#cover.hidden = Boolean(this.#terminal.element);
    this.#bar.hidden = !this.#terminal.element;
    this.#hangUp.hidden = this.#hint.hidden = !this.#link;
    this.#newShell.hidden = !isUp(this.session) || Boolean(this.#link);
    this.#node.hidden = !isUp(this.session) || this.session.nodes.length < 2;
  }

  /** @param {import("./link.js").Seat} seat */
  #connect(seat) {
    const terminal = this.#terminal;
    if (!terminal.element) terminal.open(this.#grid);
    sessionStorage.setItem(this.key, JSON.stringify(seat));
    this.#status.textContent = "Connecting…";
    this.#link = new Link(this.session.id, seat, {
      size: () => ({ rows: terminal.rows, cols: terminal.cols }),
      write: (bytes, shown) => terminal.write(bytes, shown),
      lost: (isRefused) => (this.#status.textContent = `${isRefused ? REFUSED : "The link is down."} Reconnecting…`),
      hear: (said) => this.#hear(said),
    });
    this.#showControls();
    this.#resize();
    if (!document.activeElement?.closest("dialog, [role=tablist]")) terminal.focus();
  }

  /** @param {import("./link.js").Said} said */
  #hear({ type, terminal, node, code, reason, message }) {
    if (type === "opened") {
      sessionStorage.setItem(this.key, JSON.stringify(this.#link?.seat));
      // A repaint follows. Unlike reset(), this waits for the output that is still queued.
      this.#terminal.write("\x1bc");
      this.#node.value = node;
      this.#status.textContent = `Terminal ${terminal} on ${node}`;
    }
    if (type === "notice") this.#status.textContent = message;
    if (type === "exit") this.#leave(undefined, `The shell has ended: ${reason ?? `exit code ${code}`}`);
    if (type === "error") this.#leave(undefined, `Disconnected: ${message}`);
  }

  /** @param {"detach" | "hangup" | undefined} how @param {string} why */
  #leave(how, why) {
    this.#link?.close(how);
    this.#link = null;
    sessionStorage.removeItem(this.key);
    this.#status.textContent = why;
    this.#showControls();
  }

  /** A shell on another node stays kept, and is returned to when that node is chosen again. */
  #openAnother() {
    this.#leave("detach", "");
    this.#connect({ viewer: newViewer(), node: this.#node.value });
  }
}
