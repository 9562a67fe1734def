// A chart to work with: a cursor that reads values, and zooming by drag or pinch.

import { make } from "./dom.js";
import { draw, LEFT, RIGHT } from "./drawing.js";
import { number } from "./format.js";
/** @import { Chart, Line } from "./drawing.js" */

const MIN_DRAG = 12;
const NEAR = 6;
const SHORTEST_RANGE = 1000;

/** The nearest point, unless `x` lies in a gap. @param {Line} line @param {number} x @param {number} reach */
function pointAt({ runs }, x, reach) {
  const points = runs.filter((run) => run[0][0] - reach <= x && x <= run[run.length - 1][0] + reach).flat();
  return points.length ? points.reduce((a, b) => (Math.abs(a[0] - x) <= Math.abs(b[0] - x) ? a : b)) : undefined;
}

export class Plot {
  /** @type {Chart | undefined} */
  #chart;
  /** The cursor, in pixels. @type {number | undefined} */
  #cursor;
  /** Where each finger started, and where it is. @type {Map<number, number[]>} */
  #fingers = new Map();
  /** @type {HTMLElement} */
  #figure;
  #picture = make("div", "picture");
  #band = make("div", "band");
  #readout = make("div", "readout");
  /** @type {((range?: number[]) => void) | undefined} */
  #onZoom;

  /** @param {HTMLElement} figure @param {(range?: number[]) => void} [onZoom] It gets no range for the whole. */
  constructor(figure, onZoom) {
    [this.#figure, this.#onZoom, figure.tabIndex] = [figure, onZoom, 0];
    figure.append(this.#picture, this.#band, this.#readout);
    figure.addEventListener("pointerdown", (event) => this.#press(event));
    figure.addEventListener("pointermove", (event) => this.#move(event));
    figure.addEventListener("pointerup", () => this.#release());
    figure.addEventListener("pointercancel", () => (this.#fingers.clear(), this.#point(undefined)));
    // A finger's reading stays after it has lifted.
    figure.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && this.#point(undefined));
    figure.addEventListener("blur", () => this.#point(undefined));
    figure.addEventListener("dblclick", () => onZoom?.());
    figure.addEventListener("keydown", ({ key }) => {
      const step = { ArrowLeft: -4, ArrowRight: 4 }[key];
      if (step) this.#point(this.#within((this.#cursor ?? figure.clientWidth) + step));
    });
    new ResizeObserver(() => this.#draw(this.#chart)).observe(figure);
  }

  /** @param {Chart} [chart] */
  show(chart) {
    // A chart stays put under a finger, but an empty figure must not miss its only one.
    if (this.#fingers.size && chart && this.#chart) return;
    this.#chart = chart;
    this.#draw(chart);
  }

  /** @param {Chart} [chart] */
  #draw(chart) {
    const { clientWidth, clientHeight } = this.#figure;
    this.#picture.replaceChildren(chart && clientWidth ? draw(chart, clientWidth, clientHeight) : "");
    this.#point(this.#cursor);
  }

  /** @param {number} pixel */
  #within = (pixel) => Math.min(Math.max(pixel, LEFT), this.#figure.clientWidth - RIGHT);
  /** @param {PointerEvent} event */
  #pixel = (event) => this.#within(event.clientX - this.#figure.getBoundingClientRect().left - this.#figure.clientLeft);
  /** @param {number} pixel @param {Chart} chart */
  #xAt = (pixel, { from, to }) => from + ((pixel - LEFT) / (this.#figure.clientWidth - LEFT - RIGHT)) * (to - from);

  /** @param {PointerEvent} event */
  #press(event) {
    const pixel = this.#pixel(event);
    if (event.button === 0 && this.#onZoom) {
      this.#figure.setPointerCapture(event.pointerId);
      this.#fingers.set(event.pointerId, [pixel, pixel]);
    }
    this.#point(pixel);
  }

  /** @param {PointerEvent} event */
  #move(event) {
    const [pixel, finger] = [this.#pixel(event), this.#fingers.get(event.pointerId)];
    if (finger) finger[1] = pixel;
    const pinched = this.#fingers.size > 1 && this.#wanted();
    this.#point(pinched ? undefined : pixel);
    if (pinched && this.#chart) this.#draw({ ...this.#chart, from: pinched[0], to: pinched[1] });
  }

  #release() {
    const range = this.#wanted();
    this.#fingers.clear();
    if (range && this.#chart) {
      this.show({ ...this.#chart, from: range[0], to: range[1] });
      this.#onZoom?.(range);
    }
    this.#point(this.#cursor);
  }

  /** The range that one finger has swept, or that keeps what two have touched under them. */
  #wanted() {
    const [chart, [first, second]] = [this.#chart, [...this.#fingers.values()]];
    if (!chart || !first) return undefined;
    const [a, b] = second ? [first[1], second[1]] : first;
    if (Math.abs(a - b) < MIN_DRAG) return undefined;
    let [from, to] = [Math.min(a, b), Math.max(a, b)].map((pixel) => this.#xAt(pixel, chart));
    if (second) {
      const [start, end] = [first[0], second[0]].map((pixel) => this.#xAt(pixel, chart));
      const scale = Math.abs((end - start) / (b - a));
      [from, to] = [start - (a - LEFT) * scale, start + (this.#figure.clientWidth - RIGHT - a) * scale];
    }
    return [Math.round(from), Math.round(Math.max(to, from + SHORTEST_RANGE))];
  }

  /** @param {number | undefined} pixel */
  #point(pixel) {
    const [chart, [finger], width] = [this.#chart, [...this.#fingers.values()], this.#figure.clientWidth];
    this.#cursor = pixel;
    this.#band.hidden = this.#readout.hidden = !chart || pixel === undefined;
    if (!chart || pixel === undefined) return;
    const start = finger?.[0] ?? pixel;
    Object.assign(this.#band.style, { left: `${Math.min(start, pixel)}px`, width: `${Math.abs(start - pixel)}px` });
    Object.assign(this.#readout.style, pixel < width / 2 ? { left: "auto", right: "4px" } : { left: `${LEFT + 4}px`, right: "auto" });
    this.#readout.replaceChildren(...this.#read(chart, this.#xAt(pixel, chart), chart.dotted ? 0.5 : this.#xAt(LEFT + NEAR, chart) - chart.from));
  }

  /** @param {Chart} chart @param {number} near @param {number} reach */
  #read({ panels, axis, marks }, near, reach) {
    // The time shown is that of a real reading, which the other lines are then read at.
    const x = panels.flatMap((panel) => panel.lines).map((line) => pointAt(line, near, reach)).find(Boolean)?.[0] ?? near;
    const values = panels.flatMap(({ title, unit, decimals, lines }) => lines.map((line) => {
      const isPartial = line.partial?.some(([from, to]) => from <= x && x <= to);
      const value = number(pointAt(line, x, reach)?.[1], decimals, unit);
      return make("div", isPartial ? "unknown" : "", make("span", "", line.name || title), make("b", "", isPartial ? `${value}, surface missing` : value));
    }));
    const flags = marks.filter((mark) => mark.severity && Math.abs(mark.x - near) <= reach).slice(0, 3);
    return [make("b", "", axis.describe(x)), ...values, ...flags.map(({ label, severity }) => make("div", severity ?? "", label))];
  }
}
