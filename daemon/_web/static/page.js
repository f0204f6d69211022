// The console. It polls the daemon, and draws the view that the address names.
//
// A view has `draw`, and `load` if it needs more than the status. `draw` gives any of: panels for `above`, `beside`
// and `below` the map; `map`, with the subjects that are `marked` on it; `plots`; and their usual `span`.

import { address } from "./address.js";
import { alarmsView } from "./alarms.js";
import { cardView } from "./card.js";
import { getStatus, ignoreSilence } from "./daemon.js";
import { dataView } from "./data.js";
import { $, show } from "./dom.js";
import { dynamicsView } from "./dynamics.js";
import { equipmentView } from "./equipment.js";
import { startHandling } from "./handling.js";
import { showHeader } from "./header.js";
import { incidentView, incidentsView } from "./incidents.js";
import { NetworkMap } from "./map.js";
import { overview } from "./overview.js";
import { chosenSpan, showPicker, startPicker } from "./picker.js";
import { arrangePlots, refreshPlots } from "./plots.js";
import { startSearch } from "./search.js";
import { securityView } from "./security.js";
import { followSite, site } from "./site.js";

const VIEWS = {
  overview,
  incidents: incidentsView,
  alarms: alarmsView,
  dynamics: dynamicsView,
  security: securityView,
  equipment: equipmentView,
  data: dataView,
  card: cardView,
  incident: incidentView,
};
const TABS = Object.entries(VIEWS).filter(([, view]) => view.title);
const LARGE_GRID = 500;
const PAUSE_MS = { usual: 400, large: 1000, hidden: 3000 };

const map = new NetworkMap();
let status = null;
let drawn = null;
let turn = 0;
let timer = null;

const chosenView = () => (Object.hasOwn(VIEWS, address().view) ? address().view : "overview");

/** A hidden page keeps only its title current. A later call overtakes one that still waits for an answer. */
async function refresh() {
  clearTimeout(timer);
  const ownTurn = ++turn;
  const isOvertaken = () => ownTurn !== turn;
  try {
    const answer = await getStatus().catch(ignoreSilence);
    if (isOvertaken()) return;
    status = answer ?? status;
    showHeader(status, !answer, TABS, chosenView());
    if (document.hidden) return;
    if (!answer) return drawn && draw(drawn.view, drawn.data); // so that its ages go on growing
    const view = VIEWS[chosenView()];
    const [loaded] = await Promise.all([view.load?.(status), followSite(status)]);
    if (!isOvertaken()) await refreshPlots(draw(view, { status, ...loaded }), status);
  } catch (error) {
    ignoreSilence(error);
  } finally {
    const pace = document.hidden ? "hidden" : site.network?.bus.length > LARGE_GRID ? "large" : "usual";
    if (!isOvertaken()) timer = setTimeout(refresh, PAUSE_MS[pace]);
  }
}

/** Returns the span of the plots. */
function draw(view, data) {
  const { above, beside, below, map: mapped, plots = [], span: usualSpan } = view.draw(data);
  drawn = { view, data };
  show($("#above"), above);
  show($("#beside"), beside);
  show($("#below"), below);
  $("#network").hidden = !(mapped && site.network);
  if (mapped && site.network) map.update(data.status, mapped.marked);
  $("#looking").hidden = !plots.length;
  arrangePlots(plots);
  const latest_s = data.status.link === "live" ? data.status.time_s : data.status.now_s;
  const span = chosenSpan(latest_s, usualSpan);
  showPicker(span, latest_s);
  return span;
}

function onNewAddress({ oldURL }) {
  const before = new URLSearchParams(new URL(oldURL).hash.slice(1));
  if (["view", "subject", "incident"].some((name) => before.get(name) !== (address()[name] ?? null))) scrollTo(0, 0);
  refresh();
}

startSearch();
startPicker();
startHandling(refresh);
addEventListener("hashchange", onNewAddress);
document.addEventListener("visibilitychange", refresh);
refresh();
