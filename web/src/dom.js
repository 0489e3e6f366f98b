// Builds elements. Strings only ever become text nodes, so nothing that a user wrote is read as markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number | boolean>} [attributes]
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...present(children));
  return element;
}

/** @param {Child[]} children */
const present = (children) => /** @type {(Node | string)[]} */ (children.filter(Boolean));

/** @param {string} selector */
export const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/**
 * Replaces those children that differ. The others stay, and keep the focus and the selection.
 * @param {Element} parent @param {Child[]} children
 */
export function fill(parent, ...children) {
  const wanted = present(children).map((child) => (typeof child === "string" ? new Text(child) : child));
  const focused = parent.contains(document.activeElement) && document.activeElement?.getAttribute("href");
  wanted.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
  if (focused) [...parent.querySelectorAll("a")].find((link) => link.getAttribute("href") === focused)?.focus();
}

/** @param {unknown} error */
export function describe(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** Shows a failure until it is dismissed. @param {unknown} error */
export function complain(error) {
  const alert = h("div", { class: "card" }, h("span", { class: "problem" }, describe(error)));
  alert.append(button("Dismiss", () => alert.remove(), "quiet"));
  find("#alerts").replaceChildren(alert);
}

/** A button that takes no second press while it works. @param {string} label @param {() => unknown} act */
export function button(label, act, kind = "") {
  const element = h("button", { type: "button", class: kind }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    await (async () => act())().catch(complain);
    element.ariaBusy = null;
  });
  return element;
}

/** @param {string[]} headings @param {Child[][]} rows */
export function table(headings, rows) {
  const head = h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => h("tr", {}, ...cells.map((cell) => h("td", {}, cell))));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, ...body));
}

/** @param {Child[]} children */
export const empty = (...children) => h("div", { class: "empty" }, h("p", {}, ...children));

/**
 * Asks in a modal dialog; gives whether the answer was `action`.
 * @param {string} question @param {string} action @param {Child[]} fields
 * @returns {Promise<boolean>}
 */
export function ask(question, action, ...fields) {
  const back = button("Back", () => dialog.close(), "end");
  const buttons = h("div", { class: "row" }, back, h("button", { class: "primary", value: "yes" }, action));
  const form = h("form", { method: "dialog" }, h("b", {}, question), ...fields, buttons);
  const dialog = h("dialog", { class: "card", "aria-label": question }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((answer) =>
    dialog.addEventListener("close", () => {
      dialog.remove();
      answer(dialog.returnValue === "yes");
    }),
  );
}

/** Repeats while the tab can be seen. @param {number} ms @param {() => unknown} act @param {AbortSignal} signal */
export function every(ms, act, signal) {
  const timer = setInterval(() => document.hidden || act(), ms);
  signal.addEventListener("abort", () => clearInterval(timer));
}
