// The table of codecs, and the original, decoded and error traces of the one chosen.

import { element } from "../elements.js";
import { Paper } from "../paper.js";
import { isVoltage, physical } from "../units.js";
import { size } from "./parts.js";

const PX_PER_MM = 4, MM_PER_S = 25, LEFT_MM = 10, ROW_MM = 35, ERROR_INK = "#a3212a";

const fixed = (value, digits) => value?.toFixed(digits) ?? "–";

// The largest of 1, 2 and 5 times a power of ten that is at most `limit`.
function roundDown(limit) {
  const decade = 10 ** Math.floor(Math.log10(limit));
  return Number((decade * [5, 2, 1].find((factor) => factor * decade <= limit * 1.000001)).toPrecision(1));
}

function extent(values) {
  const known = values.filter((value) => !Number.isNaN(value));
  return known.length ? [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b))) : [0, 0];
}

export class Comparison {
  constructor(section, onUse) {
    Object.assign(this, { section, find: (selector) => section.querySelector(selector) });
    section.addEventListener("change", () => this.#draw());
    window.addEventListener("resize", () => section.hidden || this.#draw());
    this.find("#use").addEventListener("click", () => onUse(this.#chosen.codec, this.#chosen.target));
  }

  hide() {
    this.section.hidden = true;
  }

  show(answer) {
    this.answer = answer;
    const { results, channels, start_s: start, duration_s: length, ratio_base: base, note } = answer;
    this.find("tbody").replaceChildren(...results.map((result, index) => this.#row(result, index)));
    this.find("#lead").replaceChildren(...channels.map(({ label }, index) => new Option(label, index)));
    this.find("#basis").textContent = [
      `Measured on ${+length.toFixed(1)} s from ${+start.toFixed(1)} s; nothing was archived.`,
      `Errors are those of the worst block of any lead.`,
      base ? `Ratios are to the ${base}.` : "The file states no ADC bits, so there are no ratios.",
      note ?? "",
    ].join(" ");
    const lossy = results.findIndex((result) => !result.refused && result.target !== "exact");
    const first = this.find(`[type=radio][value="${lossy}"]`) ?? this.find("[type=radio]:enabled");
    if (first) first.checked = true;
    this.section.hidden = false;
    this.#draw();
    this.find("h2").focus({ preventScroll: true });
    this.section.scrollIntoView();
  }

  get #chosen() {
    return this.answer.results[this.find("[type=radio]:checked")?.value];
  }

  #row(result, index) {
    const radio = element("input", { type: "radio", name: "compared", value: index, disabled: Boolean(result.refused) });
    const name = element("td", {}, element("label", {}, radio, result.codec));
    if (result.refused) return element("tr", {}, name, element("td", { colSpan: 7, className: "muted" }, result.refused));
    const worst = result.worst_block;
    const figures = [
      size(result.stored_bytes),
      result.ratio ? `${fixed(result.ratio, 1)} : 1` : "–",
      fixed(worst.rms_uv, 1),
      fixed(worst.peak_uv, 0),
      fixed(worst.prdn, 1),
      [result.r_peaks_lost, result.r_peaks_added, result.r_peaks_moved].join(" / "),
    ];
    return element("tr", {}, name, element("td", {}, result.target.replaceAll(",", ", ")), ...figures.map((text) => element("td", { className: "num" }, text)));
  }

  #draw() {
    const result = this.#chosen, canvas = this.find("canvas"), lead = this.find("#lead").value;
    canvas.hidden = this.find("#use").disabled = !result;
    this.find("#shown").textContent = result ? `Traces with ${result.codec}` : "No codec takes this target";
    if (!result) return;
    const channel = this.answer.channels[lead], rate = channel.sampling_rate;
    const inMillivolts = isVoltage(channel), shownUnit = inMillivolts ? "mV" : channel.unit || "unit";
    const widthMm = Math.min(260, 5 * Math.floor((canvas.parentElement.clientWidth - 26) / PX_PER_MM / 5));
    const nShown = Math.floor((rate * (widthMm - LEFT_MM)) / MM_PER_S);
    const [original, decoded] = [channel.samples, result.decoded[lead]].map((samples) => physical(samples.slice(0, nShown), channel, inMillivolts));
    const error = decoded.map((value, i) => value - original[i]);
    const [low, high] = extent(original), largest = Math.max(...extent(error).map(Math.abs));
    const fits = high > low ? roundDown((ROW_MM - 5) / (high - low)) : 10;
    const mmPerUnit = inMillivolts ? Math.min(10, fits) : fits;
    // One scale for every codec, so that their errors can be compared by eye, unless it overflows.
    const errorScale = Math.min(10 * mmPerUnit, largest ? roundDown((ROW_MM / 2 - 3) / largest) : Infinity);
    const largestText = inMillivolts ? `${+(1000 * largest).toFixed(1)} µV` : `${+largest.toPrecision(3)} ${shownUnit}`;
    const paper = new Paper(canvas, widthMm, 3 * ROW_MM, PX_PER_MM), middle = (low + high) / 2;
    const rows = [
      [`Original · ${MM_PER_S} mm/s, ${mmPerUnit} mm/${shownUnit}`, original, middle, mmPerUnit],
      ["Decoded", decoded, middle, mmPerUnit],
      [largest ? `Error · ${errorScale} mm/${shownUnit}, largest here ${largestText}` : "Error · none here", error, 0, errorScale, ERROR_INK],
    ];
    rows.forEach(([caption, values, centre, scale, colour], row) => {
      const top = row * ROW_MM, place = { x: LEFT_MM, mmPerS: MM_PER_S, mmPerUnit: scale };
      paper.gaps(values, rate, { ...place, top, heightMm: ROW_MM });
      if (inMillivolts && row < 2) paper.calibration(1, top + 20, place);
      paper.trace(values, rate, { ...place, y: top + ROW_MM / 2 + 2 + centre * scale, colour });
      paper.text(caption, 1.5, top + 3.8, { colour });
    });
    canvas.setAttribute("aria-label", rows.map(([caption]) => caption).join(". "));
  }
}
