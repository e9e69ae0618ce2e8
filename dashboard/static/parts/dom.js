// Elements, and requests to the server. Text reaches the page only as text nodes, never as markup.

import { link, query } from "./address.js";
import { wholePercent } from "./format.js";

export const byId = (id) => document.getElementById(id);

// An attribute or a child that is null or false is left out.
export function element(tagName, attributes, ...children) {
  const isWanted = (value) => value !== null && value !== undefined && value !== false;
  const made = document.createElement(tagName);
  for (const [attribute, value] of Object.entries(attributes)) {
    if (isWanted(value)) made.setAttribute(attribute, value);
  }
  made.append(...children.filter(isWanted));
  return made;
}

// Makes `parent` hold these children, but changes its present ones in place, so that a refresh keeps
// the focus and the selection. Children are matched by `data-key`, or else by their order.
export function fill(parent, children) {
  const keyOf = (node, index) => `${node.nodeName} ${node.dataset?.key === undefined ? index : `=${node.dataset.key}`}`;
  const present = new Map([...parent.childNodes].map((node, index) => [keyOf(node, index), node]));
  const wanted = children.filter(Boolean).map((child, index) => {
    const node = child instanceof Node ? child : new Text(child);
    const old = present.get(keyOf(node, index));
    present.delete(keyOf(node, index));
    return old ? morph(old, node) : node;
  });
  for (const gone of present.values()) gone.remove();
  // Moving a node takes its focus, so the others move around it.
  let next = null;
  for (const node of wanted.reverse()) {
    const isPlaced = node.parentNode === parent && node.nextSibling === next;
    if (!isPlaced && !node.contains(document.activeElement)) parent.insertBefore(node, next);
    next = node;
  }
}

function morph(old, model) {
  if (old.isEqualNode(model)) return old;
  if (old instanceof Text) return Object.assign(old, { data: model.data });
  for (const attribute of old.getAttributeNames()) {
    if (attribute !== "open" && !model.hasAttribute(attribute)) old.removeAttribute(attribute);
  }
  for (const attribute of model.attributes) old.setAttribute(attribute.name, attribute.value);
  fill(old, [...model.childNodes]);
  return old;
}

export function say(id, text) {
  const target = byId(id);
  target.hidden = !text;
  if (target.textContent !== (text || "")) target.textContent = text || "";
}

// Leaves alone what is being typed, which the address holds without its outer spaces.
export function setValue(id, value) {
  if (byId(id).value.trim() !== value) byId(id).value = value;
}

export const cell = (...children) => element("td", {}, ...children);
export const numberCell = (...children) => element("td", { class: "number" }, ...children);
export const muted = (text) => element("span", { class: "muted" }, text);
export const small = (...children) => element("small", {}, ...children);
export const tag = (kind, text) => element("span", { class: `tag ${kind}` }, text);

// A name is shown whole, and in its own direction of writing.
export const name = (text) => element("bdi", { class: "name" }, text);

const STATUS_NAMES = { driving: "Driving", stopped: "Stopped", unheard: "Unheard", arrived: "Arrived" };
export const statusTag = (status) => tag(status, STATUS_NAMES[status]);

export const heading = (text, kind) => element("th", { class: kind }, text);
export const table = (headings, rows) =>
  element("div", { class: "scroll" }, element("table", {}, element("thead", {}, element("tr", {}, ...headings)), element("tbody", {}, ...rows)));

export const vehicleLink = (id) => element("a", { href: link({ vehicle: id }) }, name(id));

export const chance = (share) =>
  element("span", { class: "chance" }, wholePercent(share), element("i", { style: `--share: ${Math.round(100 * share)}%` }));

export const tile = (label, value, detail) =>
  element("div", {},
    element("dt", {}, label),
    element("dd", { class: "value" }, value),
    element("dd", { class: "detail" }, detail));

// Until then, that something is missing says nothing.
export const isUpToDate = ({ state }) => ["live", "silent", "complete"].includes(state);

// A press and its release make a click only if the same element lies under both.
let released = Promise.resolve();
addEventListener("pointerdown", (event) => {
  if (event.button !== 0 || !event.target.closest("a, button, summary")) return;
  released = new Promise((resolve) => {
    const done = new AbortController();
    done.signal.onabort = () => setTimeout(resolve, 50);
    for (const kind of ["pointerup", "pointercancel", "contextmenu"]) {
      addEventListener(kind, () => done.abort(), { signal: done.signal });
    }
  });
});

// A page opened as user:token@host would pass that on to a relative address, which fetch refuses.
export const root = new URL(".", location.origin + location.pathname).href;

// The answer waits for any press to end, so that nothing is redrawn under it.
export async function ask(path, values = {}) {
  const response = await fetch(`${root}${path}?${query(values)}`, { signal: AbortSignal.timeout(60_000) });
  if (response.status === 400) throw new RangeError((await response.json()).error);
  if (!response.ok) throw new Error(`status ${response.status}`);
  const answer = await response.json();
  await released;
  return answer;
}

const scripts = new Map();

// The two libraries are large, so each is loaded only for a page that needs it.
export function loadScript(file) {
  if (!scripts.has(file)) {
    scripts.set(file, new Promise((resolve, reject) => {
      const onerror = () => {
        scripts.delete(file);
        reject(new Error(`${file} did not load`));
      };
      document.head.append(Object.assign(element("script", { src: `static/${file}` }), { onload: resolve, onerror }));
    }));
  }
  return scripts.get(file);
}

export const colour = (variable) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${variable}`).trim();
