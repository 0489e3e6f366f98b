// The nodes, and the sessions that wait for them.

import * as api from "./api.js";
import { empty, every, fill, h, table } from "./dom.js";
import { badge, moment, size, title } from "./words.js";

const POLL_MS = 3000;

/** @param {number} all @param {number} free @param {(amount: number) => string} words */
function use(all, free, words = String) {
  const meter = h("meter", { max: all, value: all - free, "aria-hidden": "true" });
  return all ? h("span", { class: "use" }, meter, `${words(all - free)} of ${words(all)}`) : "none";
}

/** @param {ClusterNode} node */
const nodeRow = (node) => [
  h("b", {}, node.name),
  h("span", {}, badge(node.state), node.reason && h("small", {}, ` ${node.reason}`)),
  use(node.cpus, node.cpus_free),
  use(node.memory_bytes, node.memory_free_bytes, size),
  use(node.gpus, node.gpus_free),
  String(node.sessions),
  h("small", {}, Object.entries(node.labels).map((pair) => pair.join(":")).join(", ")),
];

/** @param {Session} session */
const queueRow = (session) => [
  String(session.queue?.position ?? ""),
  h("a", { href: `#/sessions/${session.id}` }, title(session)),
  session.owner,
  session.vcluster,
  String(session.resources.nodes),
  moment(session.queue?.estimated_start),
  session.reason,
];

const NODES = ["Node", "State", "CPUs reserved", "Memory reserved", "GPUs reserved", "Sessions", "Labels"];
const QUEUE = ["Place", "Session", "Owner", "Vcluster", "Nodes", "Expected", "Reason"];

/** @param {HTMLElement} main @param {AbortSignal} signal */
export async function showNodes(main, signal) {
  const [nodes, queue] = [h("div", { class: "card" }), h("div", { class: "card" })];
  const load = async () => {
    const [all, waiting] = await Promise.all([api.list("nodes"), api.list("sessions", { state: "pending" })]);
    waiting.sort((a, b) => a.vcluster.localeCompare(b.vcluster) || a.queue?.position - b.queue?.position);
    fill(nodes, all.length ? table(NODES, all.map(nodeRow)) : empty("No node has joined."));
    fill(queue, waiting.length ? table(QUEUE, waiting.map(queueRow)) : empty("None of your sessions is waiting."));
  };
  main.replaceChildren(h("h1", {}, "Nodes"), nodes, h("h1", {}, "Queue"), queue);
  every(POLL_MS, () => load().catch(() => {}), signal);
  await load();
}
