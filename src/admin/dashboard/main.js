// Polls the control plane, and shows the page that the address names.

/** @import {Flow, Overview, Sidecar} from "./parts.js" */
import { fleetPage, servicePage, sidecarsPage } from "./pages.js";
import { html } from "./parts.js";

const INTERVAL_MS = 2000;
const PAST_MS = 300_000;

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const search = /** @type {HTMLInputElement} */ (find("#search"));

/** @type {{hash: string, overview: Overview, sidecars: Sidecar[]} | undefined} */
let latest;
/** @type {Map<string, {time: number, flow: Flow}[]>} */
let past = new Map();
let failure = "";
let isPressed = false;

/** @param {string} hash */
function serviceIn(hash) {
  try {
    return decodeURIComponent(hash.match(/^#\/service\/(.+)/)?.[1] ?? "").toLowerCase();
  } catch {
    return "";
  }
}

/** @param {string} path */
async function get(path) {
  // Without any login that the page's own address has, which fetch refuses.
  const response = await fetch(new URL(path, location.origin + location.pathname), { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`it answers ${response.status}`);
  return response.json();
}

async function refresh() {
  const { hash } = location;
  try {
    /** @type {Overview} */
    const overview = await get(`dashboard/overview?service=${encodeURIComponent(serviceIn(hash))}`);
    const sidecars = hash === "#/sidecars" ? (await get("sidecars")).sidecars : [];
    if (hash !== location.hash) return;
    const time = Date.now();
    const recent = (/** @type {string} */ name) => past.get(name)?.filter((point) => point.time > time - PAST_MS) ?? [];
    past = new Map(overview.services.map(({ name, flow }) => [name, [...recent(name), { time, flow }]]));
    [latest, failure] = [{ hash, overview, sidecars }, ""];
  } catch (error) {
    failure = `The control plane cannot be reached (${/** @type {Error} */ (error).message}). Trying again; calls do not depend on it.`;
  }
  // A new page would take away what the user is clicking or copying.
  show((isPressed || !!getSelection()?.toString()) && latest?.hash === shownHash);
}

/** @type {string | undefined} */
let shownHash;

/** @param {boolean} isPaused */
function show(isPaused) {
  const [main, link] = [find("main"), find("#link")];
  [link.textContent, link.className] = failure ? ["Disconnected", "badge bad"] : isPaused ? ["Paused", "badge dim"] : ["Live", "badge good"];
  main.classList.toggle("stale", !!failure);
  const notices = [
    failure,
    latest?.overview.registry === "lost" && "The registry cannot be reached. These are the last instances that it listed.",
    latest?.overview.registry === "waiting" && "The registry has not answered yet.",
    latest?.overview.rules_error && `The latest rules are not in force: ${latest.overview.rules_error}`,
    ...(latest?.overview.unlisted_services ?? []).map(({ name, nearest }) =>
      `The rules name "${name}", which no registry lists.${nearest ? ` Did you mean "${nearest}"?` : ""}`),
  ].filter(Boolean);
  if (find("#notices").textContent !== notices.join("")) find("#notices").replaceChildren(...notices.map((text) => html("p", {}, text)));
  if (!latest || isPaused) return;

  const { hash, overview, sidecars } = latest;
  const [name, word] = [serviceIn(hash), search.value.trim().toLowerCase()];
  const wanted = (/** @type {string[]} */ ...names) => names.some((one) => one.toLowerCase().includes(word));
  const links = () => [...main.querySelectorAll("a")];
  const focused = links().findIndex((one) => one === document.activeElement);
  const scrolled = [...main.querySelectorAll("section")].map((one) => one.scrollLeft);
  if (hash === "#/sidecars") main.replaceChildren(...sidecarsPage(overview, sidecars, wanted));
  else if (name) main.replaceChildren(...servicePage(overview, name, past.get(name) ?? [], wanted));
  else main.replaceChildren(...fleetPage(overview, wanted));
  if (hash === shownHash) {
    links()[focused]?.focus({ preventScroll: true });
    main.querySelectorAll("section").forEach((one, at) => (one.scrollLeft = scrolled[at] ?? 0));
  }
  find("#to-map").ariaCurrent = String(hash !== "#/sidecars");
  find("#to-sidecars").ariaCurrent = String(hash === "#/sidecars");
  shownHash = hash;
}

search.addEventListener("input", () => show(false));
addEventListener("hashchange", () => {
  search.value = "";
  refresh();
});
for (const type of ["pointerdown", "pointerup", "pointercancel"]) addEventListener(type, () => (isPressed = type === "pointerdown"));
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
}
