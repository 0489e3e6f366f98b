// xterm.js writes <style> elements and style attributes, which the content security policy forbids, and it takes no
// nonce. This sends both through the CSS object model, which only scripts can reach and the policy therefore allows.

/** @type {Map<Element, CSSStyleSheet>} */
const sheets = new Map();

/** Also drops the sheets of terminals that have gone. */
function adopt() {
  for (const element of sheets.keys()) if (!element.isConnected) sheets.delete(element);
  document.adoptedStyleSheets = [...sheets.values()];
}

/** @param {HTMLElement} element */
function actAsStyle(element) {
  const sheet = new CSSStyleSheet();
  const set = (/** @type {string} */ rules) => {
    sheet.replaceSync(rules);
    sheets.set(element, sheet);
    queueMicrotask(adopt);
  };
  return Object.defineProperty(element, "textContent", { set });
}

export function allowTerminalStyles() {
  const create = document.createElement.bind(document);
  document.createElement = (/** @type {string} */ tag) =>
    tag === "style" ? actAsStyle(create("template")) : create(tag);
  HTMLSpanElement.prototype.setAttribute = function (/** @type {string} */ name, /** @type {string} */ value) {
    if (name === "style") this.style.cssText = value;
    else Element.prototype.setAttribute.call(this, name, value);
  };
}
