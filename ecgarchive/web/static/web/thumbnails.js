// A few seconds of each recording in a patient's list. They are fitted, and not for measuring.

import { element } from "./elements.js";
import { Paper } from "./paper.js";

const WIDTH_MM = 100, HEIGHT_MM = 20, PX_PER_MM = 3, MAX_MM_PER_MV = 10;
const thumbnails = JSON.parse(document.querySelector("#thumbnails")?.textContent ?? "{}");

for (const link of document.querySelectorAll(".thumbnail")) {
  const thumbnail = thumbnails[link.dataset.recording];
  const known = thumbnail?.values.filter((value) => value !== null);
  if (!known?.length) {
    link.textContent = "No preview";
    continue;
  }
  const { values, duration_s, label, unit } = thumbnail, low = Math.min(...known), high = Math.max(...known);
  const mmPerUnit = Math.min(unit === "mV" ? MAX_MM_PER_MV : Infinity, (HEIGHT_MM - 2) / (high - low || 1));
  const paper = new Paper(link.appendChild(element("canvas")), WIDTH_MM, HEIGHT_MM, PX_PER_MM);
  const y = HEIGHT_MM / 2 + ((high + low) / 2) * mmPerUnit;
  paper.trace(values.map((value) => value ?? NaN), values.length / duration_s, { x: 0, y, mmPerS: 25, mmPerUnit, widthPx: 1 });
  paper.text(label, 1, 4, { sizePx: 10 });
}
