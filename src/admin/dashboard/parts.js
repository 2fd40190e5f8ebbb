// The shapes of the data, and the pieces that pages are made of. Text only ever becomes text nodes.

/**
 * @typedef {{rate: number, failed: number, p50: number | null, p99: number | null,
 *   lanes: Record<string, number>, open_circuits: number, open_operations: Record<string, number>,
 *   waits: Record<string, number>, handovers: Record<string, number>, adaptive_limit: number, out: Record<string, number>}} Flow
 * @typedef {{name: string, instances: number | null, up: number | null, flow: Flow, inbound: Flow | null}} Service
 * @typedef {{from: string, to: string, flow: Flow}} Edge
 * @typedef {{id: string, address: string, status: string, zone: string | null, lane: string | null,
 *   weight: number, source: string | null, sidecar: boolean, metadata: Record<string, string>}} Instance
 * @typedef {{registry: string, rules_version: string, rules_error: string | null,
 *   unlisted_services: {name: string, nearest: string | null}[],
 *   sidecars: {current: number, behind: number, rejected: number},
 *   services: Service[], edges: Edge[], instances: Instance[]}} Overview
 * @typedef {{service: string, instance_id: string, peer: string, release: string,
 *   rules_version: string | null, rejected: {version: string, error: string} | null}} Sidecar
 * @typedef {Node | string | false | null | undefined} Child
 */

const MAX_ROWS = 200;
export const UNNAMED = "unnamed callers";

/**
 * @param {Element} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @typedef {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => Element} Make */
/** @type {Make} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
/** @type {Make} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {number} value */
export const number = (value) =>
  value.toLocaleString("en", value >= 10_000 ? { notation: "compact" } : { maximumFractionDigits: value < 10 ? 1 : 0 });
/** @param {number | null} ms */
export const duration = (ms) => (ms === null ? "–" : ms >= 1000 ? `${number(ms / 1000)} s` : `${number(ms)} ms`);
/** @param {{rate: number, failed: number}} flow */
export const errors = ({ rate, failed }) => (rate > 0 ? `${number(Math.min(100, (failed / rate) * 100))}%` : "–");
/** @param {Flow} flow */
export const isFailing = (flow) => flow.open_circuits > 0 || flow.failed > flow.rate / 100;
/** @param {string} name */
export const pageOf = (name) => `#/service/${encodeURIComponent(name)}`;
/** @param {string} name */
export const link = (name) => (name ? html("a", { href: pageOf(name) }, name) : UNNAMED);
/** @param {string} text @param {string} tone */
export const badge = (text, tone) => html("span", { class: `badge ${tone}` }, text);
/** @param {string} text */
export const empty = (text) => html("p", { class: "empty" }, text);
/** @param {string} title @param {string} note @param {Child[]} children */
export const section = (title, note, ...children) =>
  html("section", {}, html("h2", {}, title, html("small", {}, note)), ...children);
/** @param {string} title @param {string} value */
export const figure = (title, value, tone = "") =>
  html("div", { class: "figure" }, html("span", {}, title), html("b", { class: tone }, value));

/** @param {Service} service */
export function toneOf({ up, instances, flow }) {
  if (up === 0 || isFailing(flow)) return "bad";
  return up !== instances || Object.keys(flow.out).length > 0 || flow.adaptive_limit > 0 ? "warn" : "good";
}

/**
 * @template T
 * @param {string[]} titles
 * @param {T[]} items
 * @param {(item: T) => (Child | Child[])[]} cells
 * @param {string} otherwise
 */
export function table(titles, items, cells, otherwise) {
  if (items.length === 0) return empty(otherwise);
  const row = (/** @type {T} */ item) => html("tr", {}, ...cells(item).map((cell) => html("td", {}, ...[cell].flat())));
  const head = html("thead", {}, html("tr", {}, ...titles.map((title) => html("th", {}, title))));
  const more = items.length > MAX_ROWS && empty(`${items.length - MAX_ROWS} more; filter by name to see them.`);
  return html("div", {}, html("table", {}, head, html("tbody", {}, ...items.slice(0, MAX_ROWS).map(row))), more);
}
