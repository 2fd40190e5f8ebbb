// The three pages: the fleet, one service, and the sidecars.

/** @import {Edge, Flow, Overview, Service, Sidecar} from "./parts.js" */
import { map, mostTelling } from "./map.js";
import { badge, duration, empty, errors, figure, html, isFailing, link, number, section, table, toneOf } from "./parts.js";
import { plot } from "./plot.js";

/** @typedef {(...names: string[]) => boolean} Filter */
const FLOW_TITLES = ["Calls/s", "Errors", "p50", "p99", ""];
const NO_CALLS = "No calls yet. Sidecars that run with --control report theirs within a few seconds.";

/** @param {Flow} flow */
function flowCells(flow) {
  const out = Object.keys(flow.out).length;
  const notes = [
    flow.open_circuits > 0 && badge(`circuit open at ${flow.open_circuits}`, "bad"),
    ...Object.keys(flow.open_operations).slice(0, 2).map((operation) => badge(operation, "bad")),
    out > 0 && badge(`${out} ejected`, "warn"),
    flow.adaptive_limit > 0 && badge(`overloaded: limit ${number(flow.adaptive_limit)}`, "warn"),
    ...Object.entries(flow.waits).map(([reason, rate]) => badge(`${number(rate)}/s wait for ${reason}`, "warn")),
    ...Object.entries(flow.handovers).map(([cause, rate]) => badge(`${number(rate)}/s handed over: ${cause}`, ["lane", "route"].includes(cause) ? "lane" : "warn")),
    ...Object.entries(flow.lanes).map(([lane, rate]) => badge(`${lane} ${number(rate)}/s`, "lane")),
  ];
  const failures = html("span", { class: isFailing(flow) ? "bad" : "" }, errors(flow));
  return [number(flow.rate), failures, duration(flow.p50), duration(flow.p99), notes];
}

/** @param {Edge[]} edges @param {Service[]} services @param {string} [chosen] */
function mapSection(edges, services, chosen) {
  const shown = mostTelling(edges);
  const note = shown.length < edges.length ? `the ${shown.length} failing or busiest of ${edges.length}; filter to see others` : "";
  return section("Who calls whom", note, shown.length > 0 ? map(shown, services, chosen) : empty(NO_CALLS));
}

/** Nothing if none of them has an inbound port. @param {Service[]} services */
function inboundSection(services) {
  const rows = services.flatMap(({ name, inbound }) => (inbound ? [{ name, inbound }] : []));
  const shown = table(["Service", ...FLOW_TITLES], rows, ({ name, inbound }) => [link(name), ...flowCells(inbound)], "");
  return rows.length > 0 ? [section("Inbound calls", "from callers with a sidecar or without", shown)] : [];
}

/** @param {Overview} overview @param {Filter} wanted */
export function fleetPage({ services, edges, sidecars }, wanted) {
  const sum = (/** @type {(service: Service) => number | null} */ count) =>
    services.reduce((total, service) => total + (count(service) ?? 0), 0);
  const calls = { rate: sum(({ flow }) => flow.rate), failed: sum(({ flow }) => flow.failed) };
  const [up, listed, open] = [sum((one) => one.up), sum((one) => one.instances), sum(({ flow }) => flow.open_circuits)];
  const connected = sidecars.current + sidecars.behind + sidecars.rejected;
  const rank = (/** @type {Service} */ service) => ["bad", "warn", "good"].indexOf(toneOf(service));
  const shown = services.filter(({ name }) => wanted(name)).sort((a, b) => rank(a) - rank(b));
  const cells = (/** @type {Service} */ service) => [
    link(service.name),
    service.instances === null ? badge("not listed", "dim") : badge(`${service.up}/${service.instances} up`, toneOf(service)),
    ...flowCells(service.flow),
  ];
  const none = services.length > 0 ? "No service has that name." : "No service is registered. Start one with: outrigger run --name orders --app-port 8000";
  return [
    html(
      "div",
      { class: "row" },
      figure("Services", number(services.length)),
      figure("Instances up", `${up}/${listed}`, up < listed ? "warn" : ""),
      figure("Calls/s", number(calls.rate)),
      figure("Errors", errors(calls), calls.failed > calls.rate / 100 ? "bad" : ""),
      figure("Open circuits", number(open), open > 0 ? "bad" : ""),
      figure("Sidecars up to date", `${sidecars.current}/${connected}`, sidecars.rejected > 0 ? "bad" : ""),
    ),
    mapSection(edges.filter(({ from, to }) => wanted(from, to)), services),
    section("Services", "those in trouble first", table(["Service", "Instances", ...FLOW_TITLES], shown, cells, none)),
    ...inboundSection(shown),
  ];
}

/** @param {Overview} overview @param {string} name @param {{time: number, flow: Flow}[]} past @param {Filter} wanted */
export function servicePage({ services, edges, instances }, name, past, wanted) {
  const service = services.find((one) => one.name === name);
  if (!service) return [html("h1", {}, name), section("Unknown", "", empty("No service has this name now."))];
  const times = past.map(({ time }) => time);
  /** @param {string} name @param {string} tone @param {"p50" | "p99" | "rate" | "failed"} key */
  const line = (name, tone, key) => ({ name, tone, values: past.map(({ flow }) => flow[key]) });
  const cells = (/** @type {Overview["instances"][0]} */ instance) => {
    const avoiders = Object.hasOwn(service.flow.out, instance.address) && service.flow.out[instance.address];
    const metadata = Object.entries(instance.metadata).filter(([key]) => !/^(outrigger\.|zone$|lane$)/.test(key));
    return [
      html("span", { title: instance.id }, instance.address),
      [badge(instance.status, instance.status === "UP" ? "good" : "bad"), !!avoiders && badge(`ejected by ${avoiders}`, "warn")],
      instance.zone ?? "–",
      instance.lane ? badge(instance.lane, "lane") : "–",
      number(instance.weight),
      `${instance.source}${instance.sidecar ? ", with a sidecar" : ""}`,
      html("span", { class: "dim" }, metadata.map(([key, value]) => `${key}=${value}`).join(", ")),
    ];
  };
  const titles = ["Instance", "Status", "Zone", "Lane", "Weight", "Source", "Metadata"];
  const shown = instances.filter(({ id, address }) => wanted(id, address, name));
  const callers = edges.filter(({ to }) => to === name);
  const open = Object.entries(service.flow.open_operations);
  const circuits = table(["Operation", "Sidecars"], open, ([operation, sidecars]) => [operation, number(sidecars)], "");
  return [
    html("h1", {}, name),
    html(
      "div",
      { class: "row wide" },
      section("Latency", "as callers see it", plot(times, [line("p50", "accent", "p50"), line("p99", "warn", "p99")], duration)),
      section("Calls a second", "", plot(times, [line("all", "accent", "rate"), line("failed", "bad", "failed")], number)),
    ),
    ...(open.length > 0 ? [section("Open circuits", "other operations are not affected", circuits)] : []),
    ...inboundSection([service]),
    section("Instances", "", table(titles, shown, cells, "The registry lists none.")),
    mapSection(edges.filter(({ from, to }) => from === name || to === name), services, name),
    section("Callers", "", table(["Caller", ...FLOW_TITLES], callers, ({ from, flow }) => [link(from), ...flowCells(flow)], "None.")),
  ];
}

/** @param {Overview} overview @param {Sidecar[]} sidecars @param {Filter} wanted */
export function sidecarsPage({ rules_version: version, sidecars: counts }, sidecars, wanted) {
  const rank = (/** @type {Sidecar} */ one) => (one.rejected ? 0 : one.rules_version === version ? 2 : 1);
  const shown = sidecars.filter((one) => wanted(one.service, one.instance_id, one.peer)).sort((a, b) => rank(a) - rank(b));
  const cells = (/** @type {Sidecar} */ one) => [
    link(one.service),
    one.instance_id || one.peer,
    one.release,
    one.rules_version || "–",
    badge(["rejected", "behind", "current"][rank(one)], ["bad", "warn", "good"][rank(one)]),
    one.rejected && `${one.rejected.version}: ${one.rejected.error}`,
  ];
  return [
    html(
      "div",
      { class: "row" },
      figure("Rules", version || "none"),
      figure("Current", number(counts.current)),
      figure("Behind", number(counts.behind), counts.behind > 0 ? "warn" : ""),
      figure("Rejected them", number(counts.rejected), counts.rejected > 0 ? "bad" : ""),
    ),
    section("Sidecars", "connected to this replica", table(["Service", "Instance", "Release", "Runs", "Rules", ""], shown, cells, "None.")),
  ];
}
