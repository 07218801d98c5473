// The viewer's page: its settings, its keys and its address.

import { chosenFilters } from "./filters.js";
import { Pane } from "./pane.js";

// Filters stay out of the address, so that a link always opens unfiltered.
const IN_ADDRESS = ["layout", "speed", "gain"], SUFFIXES = ["", "2"];
// The columns of 3×4 follow each other in time, so a shorter recording would leave leads blank.
const FILLS_COLUMNS_S = 9.5;

const form = document.querySelector("#settings"), calipersButton = document.querySelector("#calipers");
const panes = [...document.querySelectorAll(".pane")].map((root) => new Pane(root, settings, scheduleAddress));
let active = panes[0], addressTimer, resizeTimer;

function settings() {
  const { layout, speed, gain, wander, muscle, mains } = form.elements;
  const filters = chosenFilters({ wander: wander.checked, muscle: muscle.checked, mains: mains.value });
  return { layout: layout.value, speed: Number(speed.value), gain: Number(gain.value), filters };
}

function address() {
  const query = new URLSearchParams(IN_ADDRESS.map((name) => [name, form.elements[name].value]));
  if (panes[1]) query.set("with", panes[1].id);
  panes.forEach((pane, n) => {
    query.set(`t${SUFFIXES[n]}`, pane.startS);
    const [chosen, usual] = [pane.chosen, pane.usual].map((channels) => channels.map(({ index }) => index).join("."));
    if (chosen !== usual) query.set(`leads${SUFFIXES[n]}`, chosen);
  });
  return query;
}

// Browsers refuse to rewrite the address as often as a held key turns the page.
function scheduleAddress() {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => history.replaceState(null, "", `?${address()}`), 150);
}

function open(query) {
  const twelve = panes.filter((pane) => pane.hasTwelveLeads);
  const inColumns = twelve.some((pane) => pane.isResting) && twelve.every((pane) => pane.durationS >= FILLS_COLUMNS_S);
  form.elements.layout.value = inColumns ? "3x4" : twelve.length ? "12x1" : "strips";
  form.elements.layout.hidden = !twelve.length;
  for (const name of IN_ADDRESS) {
    const select = form.elements[name];
    if ([...select.options].some(({ value }) => value === query.get(name))) select.value = query.get(name);
  }
  panes.forEach((pane, n) => {
    pane.choose(query.get(`leads${SUFFIXES[n]}`)?.split(".").map(Number) ?? []);
    pane.show(Number(query.get(`t${SUFFIXES[n]}`)) || 0);
    for (const type of ["pointerdown", "focusin"]) pane.root.addEventListener(type, () => (active = pane));
  });
}

function setCalipers(on) {
  calipersButton.ariaPressed = String(on);
  for (const pane of panes) {
    pane.part(".sheet").classList.toggle("measuring", on);
    pane.calipers.reset();
  }
  if (on) active.calipers.place();
}

const toggleCalipers = () => setCalipers(calipersButton.ariaPressed !== "true");
const showAll = () => panes.forEach((pane) => pane.show());
const step = (direction) => ({ shiftKey }) => (shiftKey ? active.show(active.startS + direction) : active.turn(direction));
const KEYS = { ArrowLeft: step(-1), ArrowRight: step(1), Home: () => active.show(0), End: () => active.toEnd(), c: toggleCalipers, C: toggleCalipers };

document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") {
    const menu = document.querySelector(".menu[open]");
    if (!menu) return setCalipers(false);
    menu.open = false;
    return menu.firstElementChild.focus();
  }
  const taken = event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey;
  // A list that was just used keeps the focus, and paging on must not change the gain.
  const typing = event.target.matches(event.key.startsWith("Arrow") ? ".go input" : ".go input, select");
  if (taken || typing || !(event.key in KEYS)) return;
  event.preventDefault();
  KEYS[event.key](event);
});
document.addEventListener("pointerdown", ({ target }) => {
  for (const menu of document.querySelectorAll(".menu[open]")) menu.open = menu.contains(target);
});
for (const link of document.querySelectorAll("[data-with]")) {
  link.addEventListener("click", () => {
    const query = address();
    for (const name of ["with", "t2", "leads2"]) query.delete(name);
    if (link.dataset.with) query.set("with", link.dataset.with);
    link.search = query;
  });
}
// A tablet's keyboard and address bar change only the height, which should not redraw the page.
let drawnFor = `${innerWidth} ${devicePixelRatio}`;
window.addEventListener("resize", () => {
  if (drawnFor === (drawnFor = `${innerWidth} ${devicePixelRatio}`)) return;
  clearTimeout(resizeTimer);
  resizeTimer = setTimeout(showAll, 100);
});
// Papers side by side stay level, however long the statement above each is.
const statements = panes.map((pane) => pane.part(".fidelity span"));
const level = new ResizeObserver(() => {
  document.body.style.setProperty("--statement", `${Math.max(...statements.map((each) => each.offsetHeight))}px`);
});
if (panes[1]) statements.forEach((each) => level.observe(each));
form.addEventListener("change", showAll);
calipersButton.addEventListener("click", toggleCalipers);
open(new URLSearchParams(location.search));
