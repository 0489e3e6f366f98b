// The form for a new session.

import * as api from "./api.js";
import { describe, h } from "./dom.js";
import { note } from "./sessions.js";

/** @type {(label: string, name: string, placeholder: string, more?: Record<string, string | number>) => Node} */
const field = (label, name, placeholder, more) =>
  h("label", {}, label, h("input", { name, placeholder, autocomplete: "off", spellcheck: "false", ...more }));

/** @param {string} label @param {string} name @param {string} detail */
function choice(label, name, detail) {
  const box = h("input", { type: "checkbox", name });
  return h("div", { class: "wide" }, h("label", { class: "row" }, box, label, h("small", {}, detail)));
}

/** Only what was filled in, so that the rest is the template's or the vcluster's. @param {FormData} data */
function requestOf(data) {
  const text = (/** @type {string} */ name) => String(data.get(name) ?? "").trim() || undefined;
  const count = (/** @type {string} */ name) => (text(name) ? Number(text(name)) : undefined);
  const flag = (/** @type {string} */ name) => data.has(name) || undefined;
  const pairs = text("constraints")?.split(",").map((pair) => pair.split(/[:=]/).map((part) => part.trim()));
  if (pairs?.some((pair) => pair.length !== 2)) throw new Error("Write constraints as KEY:VALUE, with commas between.");
  return {
    name: text("name"),
    template: text("template"),
    vcluster: text("vcluster"),
    tenant: text("tenant"),
    detach: flag("detach"),
    sensitive: flag("sensitive"),
    resources: {
      nodes: count("nodes"),
      cpus: count("cpus"),
      mem: text("mem"),
      gpus: count("gpus"),
      exclusive: flag("exclusive"),
      constraints: pairs && Object.fromEntries(pairs),
    },
    lifecycle: { walltime: text("walltime") },
    environment: { uenv: text("uenv"), view: text("view") },
  };
}

/** It appears if there are templates. */
function templateField() {
  const select = h("select", { name: "template" }, h("option", { value: "" }, "None"));
  const label = h("label", { class: "wide", hidden: true }, "Template", select);
  const offer = (/** @type {{ name: string }[]} */ templates) => {
    select.append(...templates.map(({ name }) => h("option", {}, name)));
    label.hidden = templates.length === 0;
  };
  api.list("templates").then(offer, () => {});
  return label;
}

/** @param {HTMLElement} main */
export function showForm(main) {
  const problem = h("p", { class: "problem", role: "alert" });
  const form = h(
    "form",
    { class: "card" },
    field("Name", "name", "optional"),
    field("Walltime", "walltime", "4h, 90m or unbounded"),
    field("Nodes", "nodes", "1", { type: "number", min: 1 }),
    templateField(),
    field("CPUs per node", "cpus", "shared", { type: "number", min: 0 }),
    field("Memory per node", "mem", "shared, or 4G"),
    field("GPUs per node", "gpus", "0", { type: "number", min: 0 }),
    field("Vcluster", "vcluster", "interactive"),
    field("Tenant", "tenant", "optional"),
    field("Constraints", "constraints", "gpu_type:GH200"),
    field("Uenv", "uenv", "prgenv-gnu/24.11:v1"),
    field("View", "view", "optional"),
    choice("Detached", "detach", "It goes on after its last shell has ended."),
    choice("Exclusive", "exclusive", "Nobody else shares its nodes."),
    choice("Sensitive", "sensitive", "Recorded, for one viewer at a time."),
    h("div", { class: "row wide" }, h("button", { class: "primary" }, "Start session"), problem),
  );
  // Sent twice, by a double click or after a lost answer, the same request makes one session.
  let key = "";
  const renewKey = () => (key = crypto.getRandomValues(new BigUint64Array(2)).join("-"));
  renewKey();
  form.addEventListener("input", renewKey);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      const session = await api.post("sessions", requestOf(new FormData(form)), { "Idempotency-Key": key });
      note(session);
      location.hash = `#/sessions/${session.id}`;
    } catch (error) {
      problem.textContent = describe(error);
    }
  });
  main.replaceChildren(h("h1", {}, "New session"), form);
  form.querySelector("input")?.focus();
}
