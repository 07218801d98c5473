// The panel in which a physician edits and confirms a reading, and its keys.

import { get, send } from "./archive.js";
import { element } from "./elements.js";
import { describe, Figures } from "./figures.js";

const LAST_CONFIRMED = "lastConfirmed";
// A trace is shown this long before it can be confirmed, or a second press or click would confirm the next ECG unseen.
const LOOK_MS = 1000;

const form = document.querySelector(".over-read"), fields = form.elements, id = form.dataset.recording;
const part = (selector) => form.querySelector(selector);
const pane = form.closest(".pane"), figures = new Figures(part(".figures"), (words) => say("", words));
// `seen` is the history that the physician has been shown, and `newer` one that they have yet to answer.
let seen, newer, savedText, lookTimer, isLookedAt = false, isBusy = false;

const typedText = () => JSON.stringify([fields.statements.value, figures.typed, fields.note.value]);
const isChanged = () => Boolean(seen) && typedText() !== savedText;
const fetchHistory = async () => (await get(id, "readings")).json();

function say(tone, ...words) {
  part(".outcome").replaceChildren(...(words[0] ? [element("p", { className: `notice ${tone}` }, ...words)] : []));
}

function versionCard({ version, author, saved_at, is_confirmed, statements, measurements, note }) {
  const when = new Date(saved_at).toLocaleString("en-GB", { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short" });
  const lines = [...statements, measurements.map(describe).join(" · "), note && `Note: ${note}`].filter(Boolean);
  const heading = `Version ${version}, ${is_confirmed ? "confirmed" : "drafted"} by ${author}, ${when}`;
  return element("div", {}, element("strong", {}, heading), ...lines.map((line) => element("p", {}, line)));
}

function show(history, keepsText = false) {
  [seen, newer] = [history, null];
  if (keepsText) savedText = null;
  else {
    fields.statements.value = history.current.statements.join("\n");
    fields.note.value = history.current.note;
    figures.show(history.current.measurements);
    savedText = typedText();
  }
  part(".versions").hidden = !history.versions.length;
  part(".versions summary").textContent = `Versions (${history.versions.length})`;
  part(".versions div").replaceChildren(...history.versions.map(versionCard));
  refresh();
}

function refresh() {
  if (!seen) return;
  const [latest] = seen.versions, isConfirmed = Boolean(latest?.is_confirmed) && !isChanged();
  const saved = latest ? `${latest.is_confirmed ? "Confirmed" : "Draft"} by ${latest.author}` : "Not read here yet";
  Object.assign(part(".state"), { textContent: isChanged() ? "Not saved" : saved, className: `tag state ${isConfirmed ? "info" : isChanged() || latest ? "warn" : ""}` });
  part("fieldset").disabled = isBusy;
  part(".theirs").hidden = !newer;
  fields.confirm.disabled = isBusy || Boolean(newer) || !isLookedAt || isConfirmed;
  fields.draft.disabled = isBusy || Boolean(newer) || !isChanged();
  // All that would be confirmed stays in sight, with no scroll bar to hide a line.
  for (const area of [fields.statements, fields.note]) {
    area.style.height = "0";
    area.style.height = `${area.scrollHeight + 2}px`;
  }
}

async function post(body) {
  try {
    return await send(id, "POST", "readings", body);
  } catch (error) {
    if (error.status === 401) throw new Error("Your session has ended. Log in again in another tab, and then save here.");
    const history = error.status === 409 && (await fetchHistory());
    if (history && history.version !== seen.version) newer = history;
    throw error;
  }
}

async function save(confirm) {
  try {
    const content = { statements: fields.statements.value.split("\n"), measurements: figures.values(), note: fields.note.value };
    isBusy = true;
    form.focus({ preventScroll: true }); // What has the focus is about to be disabled.
    refresh();
    show(await post({ ...content, base_version: seen.version, patient_id: form.dataset.patient, confirm }));
    say("", confirm ? "Confirmed." : "The draft is saved.");
    if (confirm) {
      sessionStorage.setItem(LAST_CONFIRMED, id);
      goOn();
    }
  } catch (error) {
    say("error", newer ? "" : error.message);
  }
  isBusy = false;
  refresh();
  if (!newer) return;
  const unseen = newer.versions.filter(({ version }) => version > seen.version);
  part(".theirs div").replaceChildren(...(unseen.length ? unseen : newer.versions.slice(0, 1)).map(versionCard));
  part(".theirs strong").focus();
}

function answerNewer(keepsText) {
  show(newer, keepsText);
  say("", keepsText ? "Your text is not saved yet. Saving it adds a version after theirs." : "");
  form.focus();
}

function isInSight(node) {
  const { top, bottom } = node.getBoundingClientRect();
  return top >= 0 && Math.min(bottom, top + innerHeight / 2) <= innerHeight;
}

function confirmByKey() {
  if (isBusy) return;
  if (!seen || !isLookedAt) {
    say("warning", "An ECG cannot be confirmed until its trace and its reading have been shown for a second.");
    if (lookTimer) startLooking(); // So a run of presses never gets through.
  } else if (newer) part(".theirs strong").focus();
  else if (fields.confirm.disabled) goOn();
  else if (isInSight(fields.statements)) save(true);
  else {
    say("warning", "This is the reading. Press G again to confirm it.");
    fields.statements.scrollIntoView({ block: "center" });
  }
}

function edit() {
  const { length } = fields.statements.value;
  fields.statements.focus();
  fields.statements.setSelectionRange(length, length);
}

const goOn = () => location.assign(part(".next-ecg").href);
// G has no neighbour that is a key of a resting ECG, so a slip of the finger confirms nothing.
const KEYS = { e: edit, g: confirmByKey, s: () => isBusy || goOn() };

document.addEventListener("keydown", (event) => {
  const { target } = event, key = event.key?.toLowerCase() ?? "";
  const isTyping = target.isContentEditable || target.matches("textarea, select, input:not([type=checkbox], [type=radio])");
  if (key === "escape" && isTyping && form.contains(target) && !event.isComposing) return form.focus({ preventScroll: true });
  const isModified = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey;
  const isTaken = event.defaultPrevented || document.querySelector("dialog[open]");
  if (isTaken || event.repeat || isModified || isTyping || !Object.hasOwn(KEYS, key)) return;
  event.preventDefault();
  KEYS[key]();
});
document.addEventListener("ecgarchive:measurement", ({ detail }) => {
  if (!seen || isBusy) return say("warning", "The measurements were not taken, because the reading is not ready. Try again.");
  figures.take(detail.measurements);
  refresh();
});
window.addEventListener("beforeunload", (event) => isChanged() && event.preventDefault());
window.addEventListener("resize", refresh);
form.addEventListener("input", refresh);
form.addEventListener("submit", (event) => event.preventDefault());
fields.confirm.addEventListener("click", () => save(true));
fields.draft.addEventListener("click", () => save(false));
fields.keep.addEventListener("click", () => answerNewer(true));
fields.take.addEventListener("click", () => answerNewer(false));

function startLooking() {
  clearTimeout(lookTimer);
  lookTimer = setTimeout(() => {
    isLookedAt = true;
    refresh();
  }, LOOK_MS);
}

function noteDrawing() {
  if (!lookTimer && pane.ariaBusy === "false" && pane.querySelector(".failure").hidden) startLooking();
}
new MutationObserver(noteDrawing).observe(pane, { attributeFilter: ["aria-busy"] });
noteDrawing();

const previous = sessionStorage.getItem(LAST_CONFIRMED);
sessionStorage.removeItem(LAST_CONFIRMED);
if (previous && previous !== id) say("", "The ECG before this one is confirmed. ", element("a", { href: `/recordings/${previous}/` }, "Open it again"));
fetchHistory().then(show, (error) => say("error", `The reading cannot be shown. ${error.message}`));
