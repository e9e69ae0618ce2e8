// Elements and number formats. Text reaches the page only as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== null));
  return made;
}

// Leaves an unchanged part alone, so that a live update keeps the focus and the selection.
export function fill(parent, children) {
  const present = [...parent.children];
  const same = present.length === children.length && present.every((old, n) => old.isEqualNode(children[n]));
  if (!same) parent.replaceChildren(...children);
}

export function say(id, text) {
  const target = byId(id);
  target.hidden = !text;
  if (target.textContent !== (text || "")) target.textContent = text || "";
}

export const cell = (...children) => element("td", {}, ...children);
export const numberCell = (text) => element("td", { className: "number" }, text);
export const muted = (text) => element("span", { className: "muted" }, text);
export const tag = (kind, text) => element("span", { className: `tag ${kind}` }, text);

export const tile = (label, value, detail) =>
  element("div", {},
    element("dt", {}, label),
    element("dd", { className: "value" }, value),
    element("dd", { className: "detail" }, detail));

export const count = (number) => number.toLocaleString("en-US");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
export const regret = (mean) => (mean === null ? "–" : mean.toFixed(3));
export const localTime = (time) => (time ? time.slice(0, 16).replace("T", " ") : "–");
export const distance = (metres) =>
  metres < 1000 ? `${Math.round(metres)} m` : `${Number((metres / 1000).toFixed(1))} km`;

export async function ask(path, query = {}) {
  // A page opened as user:token@host would pass that on to a relative address, which fetch refuses.
  const url = new URL(path, location.origin + location.pathname);
  url.search = new URLSearchParams(query);
  const response = await fetch(url, { signal: AbortSignal.timeout(30_000) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}
