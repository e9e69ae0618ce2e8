// What is shown lives in the address, after "#", so that links, Back and reloading all keep it.

const listeners = [];
// Where to scroll and which link to focus once the page has been drawn, or null if that is done.
let pendingPlace = null;

export const address = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const query = (values) =>
  new URLSearchParams(Object.entries(values).filter(([, value]) => value !== undefined && value !== null));

export const link = (values) => `#${query(values)}`;

export const onChange = (listener) => listeners.push(listener);

export function refresh() {
  for (const listener of listeners) listener();
}

// A choice within a page replaces its entry in the history, so Back leaves the page in one step.
export function choose(changes) {
  history.replaceState(history.state, "", link({ ...address(), ...changes }));
  refresh();
}

// The browser's own restoring comes too early: a page has no height until its figures arrive.
export function restorePlace() {
  if (pendingPlace === null) return;
  const { scroll = 0, href } = pendingPlace;
  [...document.querySelectorAll("main a")].find((each) => each.hash === href && each.offsetParent)?.focus({ preventScroll: true });
  scrollTo(0, scroll);
  pendingPlace = null;
}

function enter() {
  if (!history.state) history.replaceState({ entry: `${Date.now()}-${Math.random()}` }, "");
  pendingPlace = JSON.parse(sessionStorage.getItem(history.state.entry)) ?? {};
}

function savePlace({ target }) {
  const href = (target.closest?.("a") ?? document.activeElement).hash;
  if (pendingPlace === null && history.state) sessionStorage.setItem(history.state.entry, JSON.stringify({ scroll: scrollY, href }));
}

history.scrollRestoration = "manual";
enter();
addEventListener("scroll", savePlace);
addEventListener("click", savePlace);
addEventListener("popstate", () => {
  enter();
  refresh();
});
