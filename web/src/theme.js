// Light or dark: as the system says, until the user chooses.

import { find } from "./dom.js";

const KEY = "berth.theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const NAMES = ["black", "red", "green", "yellow", "blue", "magenta", "cyan", "white"];
const PALETTES = {
  light: {
    base: { background: "#ffffff", foreground: "#18242c", cursor: "#0f766e", selectionBackground: "#0f766e40" },
    normal: ["#18242c", "#b92b2b", "#17733a", "#8a5a00", "#1f5fbf", "#8f3fb0", "#0f766e", "#c3ccd2"],
    bright: ["#586873", "#d43c3c", "#1d8a47", "#a36c00", "#2f74dd", "#a654c9", "#128a80", "#f5f7f8"],
  },
  dark: {
    base: { background: "#0a0f13", foreground: "#dfe7ec", cursor: "#4fd1c0", selectionBackground: "#4fd1c050" },
    normal: ["#29353e", "#f47a72", "#62d488", "#e8b95a", "#6fb0ff", "#cf9bf0", "#4fd1c0", "#c3ccd2"],
    bright: ["#768792", "#ffa19a", "#8be6a8", "#f5d288", "#9cc8ff", "#e2bcfa", "#86e5d8", "#ffffff"],
  },
};

const current = () => ((localStorage.getItem(KEY) ?? (system.matches && "dark")) === "dark" ? "dark" : "light");

/** @returns {import("../vendor/xterm.mjs").ITheme} */
export function terminalTheme() {
  const { base, normal, bright } = PALETTES[current()];
  const colours = NAMES.flatMap((name, index) => [
    [name, normal[index]],
    [`bright${name[0].toUpperCase()}${name.slice(1)}`, bright[index]],
  ]);
  return { ...base, cursorAccent: base.background, ...Object.fromEntries(colours) };
}

function apply() {
  document.documentElement.dataset.theme = current();
  find("#theme").textContent = current() === "dark" ? "Light theme" : "Dark theme";
  dispatchEvent(new Event("theme"));
}

export function startTheme() {
  system.addEventListener("change", apply);
  find("#theme").addEventListener("click", () => {
    localStorage.setItem(KEY, current() === "dark" ? "light" : "dark");
    apply();
  });
  apply();
}
