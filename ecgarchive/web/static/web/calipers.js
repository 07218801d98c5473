// Two points on the paper, and the time, amplitude and rate between them.

import { element } from "./elements.js";

const STEP_MM = 0.1, BIG_STEP_MM = 1, MIN_INTERVAL_S = 0.15;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class Calipers {
  #points = null;
  #dragged = null;
  #page = null;

  constructor(sheet, output) {
    Object.assign(this, { sheet, output });
    const add = (tag, properties) => sheet.appendChild(element(tag, { hidden: true, ...properties }));
    this.span = add("div", { className: "span" });
    this.handles = ["Caliper start", "Caliper end"].map((ariaLabel) => add("button", { className: "handle", ariaLabel }));
    sheet.addEventListener("pointerdown", (event) => this.#press(event));
    sheet.addEventListener("pointermove", (event) => this.#dragged !== null && this.#move(this.#dragged, this.#at(event)));
    sheet.addEventListener("lostpointercapture", () => this.#release());
    this.handles.forEach((handle, n) => handle.addEventListener("keydown", (event) => this.#nudge(n, event)));
  }

  // A measurement belongs to the page that it was made on. `page` is null if none is drawn.
  reset(page = this.#page) {
    this.#page = page;
    this.#points = this.#dragged = null;
    this.#show();
  }

  // For those without a mouse: one second, on the first row.
  place() {
    if (!this.#page) return;
    const { rows: [{ y }], speed } = this.#page;
    this.#points = [[40, y], [40 + speed, y]];
    this.#show();
    this.handles[1].focus({ preventScroll: true });
  }

  #at({ clientX, clientY }) {
    const { left, top } = this.sheet.getBoundingClientRect();
    return [(clientX - left) / this.#page.pxPerMm, (clientY - top) / this.#page.pxPerMm];
  }

  #press(event) {
    const held = this.handles.indexOf(event.target);
    const scrolls = event.pointerType === "touch" && held < 0 && !this.sheet.classList.contains("measuring");
    if (event.button || scrolls || !this.#page) return;
    if (held < 0) this.#points = [this.#at(event), this.#at(event)];
    this.#dragged = held < 0 ? 1 : held;
    this.sheet.setPointerCapture(event.pointerId);
  }

  #release() {
    if (this.#dragged === null) return;
    const [[x0, y0], [x1, y1]] = this.#points;
    if (Math.hypot(x1 - x0, y1 - y0) < 0.3) this.reset();
    else this.handles[this.#dragged].focus({ preventScroll: true });
    this.#dragged = null;
  }

  #nudge(n, event) {
    if (!(event.key in ARROWS)) return;
    event.preventDefault();
    const stepMm = event.shiftKey ? BIG_STEP_MM : STEP_MM;
    this.#move(n, this.#points[n].map((mm, axis) => mm + ARROWS[event.key][axis] * stepMm));
  }

  #move(n, point) {
    const limits = [this.sheet.clientWidth, this.sheet.clientHeight];
    this.#points[n] = point.map((mm, axis) => Math.max(0, Math.min(mm, limits[axis] / this.#page.pxPerMm)));
    this.#show();
  }

  #show() {
    for (const part of [this.span, ...this.handles]) part.hidden = !this.#points;
    this.output.value = this.#points ? this.#reading() : "";
    if (!this.#points) return;
    const px = (mm) => `${mm * this.#page.pxPerMm}px`, [[x0, y0], [x1, y1]] = this.#points;
    this.#points.forEach(([x, y], n) => Object.assign(this.handles[n].style, { left: px(x), top: px(y) }));
    const [width, height] = [x1 - x0, y1 - y0].map((mm) => px(Math.abs(mm)));
    Object.assign(this.span.style, { left: px(Math.min(x0, x1)), top: px(Math.min(y0, y1)), width, height });
    const { offsetWidth } = this.output, { pxPerMm } = this.#page, above = Math.min(y0, y1) * pxPerMm - 50;
    const left = Math.min(((x0 + x1) / 2) * pxPerMm - offsetWidth / 2, this.sheet.clientWidth - offsetWidth);
    Object.assign(this.output.style, { left: `${Math.max(0, left)}px`, top: `${above < 0 ? Math.max(y0, y1) * pxPerMm + 26 : above}px` });
  }

  // The amplitude is on the scale of the cell where the measurement starts.
  #reading() {
    const { rows, speed } = this.#page, [[x0, y0], [x1, y1]] = this.#points;
    const { cells } = rows.findLast(({ top }) => top <= y0) ?? rows[0];
    const { channel, mmPerUnit } = cells.findLast(({ x }) => x <= x0) ?? cells[0];
    const intervalS = Math.abs(x1 - x0) / speed, rise = (y0 - y1) / mmPerUnit;
    return [
      `${Math.round(intervalS * 1000)} ms`,
      channel.calibrated ? `${(Math.round(rise * 100) / 100).toFixed(2)} mV` : `${Number(rise.toPrecision(3))} ${channel.unit || "(unit unknown)"}`,
      intervalS >= MIN_INTERVAL_S && `${Math.round(60 / intervalS)} /min`,
    ].filter(Boolean).join(" · ");
  }
}
