// A terminal's WebSocket, in the plain form, dialled again after every break.

import * as api from "./api.js";

const KEEPALIVE_MS = 3000;
/** A link is lost when so many keepalives in a row have brought nothing back. */
const MOST_UNANSWERED = 3;
const ACK_STEP = 32 << 10;
const LARGEST_MESSAGE = 64 << 10;

/**
 * What brings a viewer back to its terminal.
 * @typedef {{ viewer: string, node?: string, terminal?: number }} Seat
 * @typedef {{ type: string, terminal: number, node: string, code: number, reason?: string, message: string }} Said
 * @typedef {{ hear(said: Said): void, lost(isRefused: boolean): void,
 *   size(): { rows: number, cols: number }, write(bytes: Uint8Array, shown: () => void): void }} Screen
 */

export class Link {
  /** @type {WebSocket | null} */
  #socket = null;
  /** Typed while there was no link. @type {Uint8Array[]} */
  #unsent = [];
  #failures = 0;
  #unanswered = 0;
  #isOver = false;
  #timer = setInterval(() => this.#probe(), KEEPALIVE_MS);

  /** @param {number} session @param {Seat} seat @param {Screen} screen */
  constructor(session, seat, screen) {
    this.session = session;
    this.seat = seat;
    this.screen = screen;
    this.#dial();
  }

  async #dial() {
    try {
      const { ticket } = await api.post("tickets", { purpose: "terminal" });
      if (!this.#isOver) this.#open(ticket);
    } catch {
      this.#retry();
    }
  }

  /** @param {string} ticket */
  #open(ticket) {
    const url = new URL(`v1/sessions/${this.session}/terminal`, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const query = { ...this.seat, ...this.screen.size(), ticket, ack: true, keep: true };
    Object.entries(query).forEach(([name, value]) => url.searchParams.set(name, String(value)));
    const socket = (this.#socket = new WebSocket(url));
    const count = { received: 0, acknowledged: 0 };
    this.#unanswered = 0;
    socket.binaryType = "arraybuffer";
    // The ticket has just come by the same way, and a browser does not say why a socket failed to open.
    socket.onclose = () => this.#retry(this.#failures > 0);
    socket.onopen = () => {
      socket.onclose = () => this.#retry();
      this.say({ type: "resize", ...this.screen.size() });
      this.#unsent.splice(0).forEach((bytes) => this.type(bytes));
    };
    socket.onmessage = ({ data }) => {
      this.#unanswered = 0;
      if (typeof data === "string") this.#hear(JSON.parse(data));
      else this.#show(new Uint8Array(data), socket, count);
    };
  }

  /**
   * The program is read only as fast as this acknowledges, so a flood cannot fill the tab.
   * @param {Uint8Array} output @param {WebSocket} socket @param {{ received: number, acknowledged: number }} count
   */
  #show(output, socket, count) {
    const bytes = (count.received += output.length);
    this.screen.write(output, () => {
      if (socket !== this.#socket || (bytes < count.received && bytes - count.acknowledged < ACK_STEP)) return;
      count.acknowledged = bytes;
      this.say({ type: "ack", bytes });
    });
  }

  /** @param {Said} said */
  #hear(said) {
    if (said.type === "opened") {
      this.#failures = 0;
      this.seat = { viewer: this.seat.viewer, node: said.node, terminal: said.terminal };
    }
    if (said.type === "exit" || said.type === "error") this.close();
    this.screen.hear(said);
  }

  /** A browser can take minutes to notice a dead link. */
  #probe() {
    if (!this.#socket) return;
    if (this.#unanswered++ < MOST_UNANSWERED) this.say({ type: "keepalive" });
    else this.#retry();
  }

  #drop() {
    if (this.#socket) this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket?.close();
    this.#socket = null;
  }

  #retry(isRefused = false) {
    if (this.#isOver) return;
    this.#drop();
    this.screen.lost(isRefused);
    setTimeout(() => this.#dial(), api.backoff(this.#failures++));
  }

  /** @param {object} message */
  say(message) {
    if (this.#socket?.readyState === WebSocket.OPEN) this.#socket.send(JSON.stringify(message));
  }

  /** @param {Uint8Array} bytes */
  type(bytes) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return void this.#unsent.push(bytes);
    for (let at = 0; at < bytes.length; at += LARGEST_MESSAGE) this.#socket.send(bytes.slice(at, at + LARGEST_MESSAGE));
  }

  /** @param {"detach" | "hangup"} [how] */
  close(how) {
    if (how) this.say({ type: how });
    this.#isOver = true;
    clearInterval(this.#timer);
    this.#drop();
  }
}
