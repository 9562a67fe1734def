// Draws a chart as SVG: panels of lines over one shared x axis.

import { valueTicks } from "./axes.js";
/** @import { Axis } from "./axes.js" */

/** @typedef {number[]} Pair */
/** @typedef {{name: string, style: string, runs: Pair[][], partial?: Pair[]}} Line A run has no gap. `partial` are spans without a surface. */
/** @typedef {{title: string, unit: string, decimals: number, fromZero?: boolean, lines: Line[], limits: {limit: number, severity: string}[]}} Panel */
/** @typedef {{x: number, label: string, severity?: string}} Mark An alarm if it has a severity, and else a phase. */
/** @typedef {{from: number, to: number, axis: Axis, panels: Panel[], gaps: Pair[], marks: Mark[], dotted?: boolean}} Chart */

export const LEFT = 44;
export const RIGHT = 10;
const TOP = 17;
const BOTTOM = 18;
const CHARACTER = 7;

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, `${value}`);
  node.append(...children);
  return node;
}

/** @param {string} kind @param {Pair[]} points */
const path = (kind, ...points) => shape("path", { class: kind, d: `M${points.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}${points.length === 1 ? "h0.1" : ""}` });

/** @param {Panel} panel @param {Chart} chart */
function valueRange({ lines, limits, fromZero }, { from, to }) {
  const seen = lines.flatMap((line) => line.runs.flat()).filter(([x]) => from <= x && x <= to).map((point) => point[1]);
  const values = [...seen, ...limits.map((it) => it.limit), ...(fromZero ? [0] : [])];
  if (!values.length) return [0, 1];
  const [low, high] = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const room = Math.max((high - low) * 0.06, Math.abs(high) * 0.01, 0.1);
  return [low === 0 ? 0 : low - room, high + room];
}

/** The caption, and as much of the legend as fits. @param {Panel} panel @param {Chart} chart @param {number} width @param {number} y */
function legend({ title, unit, lines }, { gaps }, width, y) {
  const caption = `${title}, ${unit}`;
  const doubts = [
    ...(lines.some((line) => line.partial?.length) ? [["partial", "surface missing"]] : []),
    ...(gaps.length ? [["gap-key", "no data"]] : []),
  ];
  let x = LEFT + CHARACTER * caption.length + 10;
  const room = width - x - doubts.reduce((sum, key) => sum + 28 + CHARACTER * key[1].length, 0);
  const most = Math.max(4, Math.floor((room / lines.length - 28) / CHARACTER));
  const cut = (/** @type {string} */ name) => (name.length > most ? `${name.slice(0, most - 1)}…` : name);
  const keys = [...doubts, ...(lines.length > 1 ? lines.map((line) => [`line ${line.style}`, cut(line.name)]) : [])];
  return [shape("text", { class: "caption", x: LEFT, y }, caption), ...keys.flatMap(([kind, text]) => {
    const start = x;
    x += 28 + CHARACTER * text.length;
    return [path(kind, [start, y - 4], [start + 16, y - 4]), shape("text", { x: start + 19, y }, text)];
  })];
}

/** @param {Line} line @param {(point: Pair) => Pair} place @param {Chart} chart @param {number} reach */
function stroke({ style, runs, partial = [] }, place, { dotted }, reach) {
  const doubted = partial.flatMap(([from, to]) => runs.map((run) => run.filter(([x]) => from - reach <= x && x <= to + reach)));
  return [
    ...doubted.filter((run) => run.length).map((run) => path("partial", ...run.map(place))),
    ...runs.map((run) => path(`line ${style}`, ...run.map(place))),
    ...runs.flatMap((run) => (dotted || run.length === 1 ? run : [])).map((point) => path("line dot", place(point))),
  ];
}

/** @param {Chart} chart @param {(x: number) => number} across @param {number} y */
function phaseLabels({ marks, from, to }, across, y) {
  const phases = marks.filter((mark) => !mark.severity && mark.x <= to).sort((a, b) => a.x - b.x);
  return phases.flatMap(({ x, label }, index) => {
    const [start, end] = [Math.max(x, from), phases[index + 1]?.x ?? to].map(across);
    const fits = Math.floor((end - start - 4) / CHARACTER);
    return fits < 2 ? [] : [shape("text", { x: start + 3, y }, label.slice(0, fits))];
  });
}

/** @param {Chart} chart @param {number} width @param {number} height */
export function draw(chart, width, height) {
  const { from, to, axis, panels, gaps, marks } = chart;
  const [inner, each] = [Math.max(1, width - LEFT - RIGHT), (height - BOTTOM) / panels.length];
  const across = (/** @type {number} */ x) => ((x - from) / (to - from)) * inner;
  const ticks = axis.ticks(from, to, Math.max(2, inner / 80));
  // The worst is drawn last, on top.
  const flags = ["info", "warning", "incomplete", "critical", "fail"].flatMap((severity) => marks.filter((mark) => mark.severity === severity));
  const parts = panels.flatMap((panel, index) => {
    const [top, tall, [low, high]] = [index * each + TOP, Math.max(1, each - TOP - 3), valueRange(panel, chart)];
    const down = (/** @type {number} */ y) => ((high - y) / (high - low)) * tall;
    const upright = (/** @type {string} */ kind, /** @type {number} */ x) => path(kind, [across(x), 0], [across(x), tall]);
    const level = (/** @type {string} */ kind, /** @type {number} */ y) => path(kind, [0, down(y)], [inner, down(y)]);
    const values = valueTicks(low, high, Math.max(2.5, tall / 26));
    // A nested svg clips what lies beyond the range.
    const area = shape(
      "svg", { x: LEFT, y: top, width: inner, height: tall },
      ...gaps.map(([start, end]) => shape("rect", { class: "gap", x: across(start), width: Math.max(2, across(end) - across(start)), height: tall })),
      ...ticks.map(([x]) => upright("grid", x)),
      ...values.map(([y]) => level("grid", y)),
      ...marks.filter((mark) => !mark.severity).map(({ x }) => upright("phase", x)),
      ...panel.limits.map(({ limit, severity }) => level(`limit ${severity}`, limit)),
      ...[...panel.lines].reverse().flatMap((line) => stroke(line, ([x, y]) => [across(x), down(y)], chart, (2 * (to - from)) / inner)),
      ...(index ? [] : flags).map(({ x, severity }) => shape("path", { class: `flag ${severity}`, d: `M${across(x) - 5} 0h10l-5 10z` })),
      ...(index === panels.length - 1 ? phaseLabels(chart, across, tall - 4) : []),
    );
    const labels = values.map(([y, text]) => shape("text", { x: LEFT - 4, y: top + down(y) + 4, "text-anchor": "end" }, text));
    return [area, ...labels, ...legend(panel, chart, width, top - 4)];
  });
  const labels = ticks.filter(([x, text]) => across(x) + (CHARACTER * text.length) / 2 < inner + RIGHT)
    .map(([x, text]) => shape("text", { x: LEFT + across(x), y: height - 5, "text-anchor": "middle" }, text));
  return shape("svg", { width, height, role: "img" }, ...parts, ...labels);
}
