// The status page: it polls the daemon while it is visible, and hands each answer to the panels.

import { showAlarms } from "./alarms.js";
import { $, show, timeOfDay } from "./dom.js";
import { NetworkMap } from "./map.js";
import { setNames } from "./names.js";
import { showLines, showTables } from "./tables.js";
import { showTiles } from "./tiles.js";
import { Trends } from "./trends.js";

const LARGE_GRID = 500;
const map = new NetworkMap(() => refreshLines().catch(ignoreSilence));
const trends = new Trends();
let status = null;
let networkVersion = null;

class Silence extends Error {}

async function get(path) {
  try {
    const response = await fetch(`page/${path}`, { signal: AbortSignal.timeout(5000) });
    if (!response.ok) throw new Error(response.statusText);
    return await response.json();
  } catch (cause) {
    throw new Silence(path, { cause });
  }
}

function ignoreSilence(error) {
  if (!(error instanceof Silence)) throw error;
}

function showLink(name, tone, warning = "") {
  document.body.className = name;
  $("#link").className = `badge ${tone}`;
  show($("#link"), name);
  $("#banner").hidden = !warning;
  show($("#banner"), warning);
}

function showHeader() {
  const { time, summary, age_s, period_s, alarms } = status;
  show($("#summary"), summary);
  show($("#clock"), time && `${time.slice(0, 10)}  ${timeOfDay(time)} UTC`);
  const unshelved = alarms.group_count - alarms.shelf_count;
  document.title = unshelved ? `(${unshelved}) phasord` : "phasord";
  if (!time) showLink("waiting", "warning", `No data has been processed yet. ${summary}.`);
  else if (age_s > Math.max(3, 3 * period_s)) {
    showLink("stale", "warning", `No data since ${timeOfDay(time)} UTC, so the dimmed values are old. ${summary}.`);
  } else showLink("live", "good");
}

async function refreshStatus() {
  try {
    status = await get("status");
  } catch (error) {
    showLink("lost", "critical", "The daemon does not answer. Nothing on this page is current.");
    throw error;
  }
  showHeader();
  showTiles(status);
  showAlarms(status);
  showTables(status);
  $("#network").hidden = status.network_version === null;
  if (status.network_version === networkVersion) return map.update(status);
  const version = status.network_version;
  map.setNetwork(null);
  map.setNetwork(await get("network"));
  networkVersion = version;
  setNames(map.network);
  showTiles(status);
  showTables(status);
  map.update(status);
}

async function refreshLines() {
  const bus = map.selectedBus;
  if (status?.on.lines) showLines(status.on.lines, await get(`lines?bus=${bus ?? ""}`), bus);
}

async function refreshTrends() {
  trends.add(await get(`trends?after=${trends.cursor}`));
}

function poll(refresh, pause_ms) {
  const done = document.hidden ? Promise.resolve() : refresh().catch(ignoreSilence);
  done.finally(() => setTimeout(poll, pause_ms(), refresh, pause_ms));
}

poll(refreshStatus, () => (map.network?.bus.length > LARGE_GRID ? 1000 : 400));
poll(refreshTrends, () => 200);
poll(refreshLines, () => (status ? 2000 : 200));
