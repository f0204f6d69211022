// The first view: what has happened, the headline figures, the map, the alarms and three plots.

import { alarmsPanel } from "./alarms.js";
import { latestIncidents } from "./incidents.js";
import { gridPlots } from "./grid-plots.js";
import { tiles } from "./tiles.js";

export const overview = {
  title: "Overview",
  draw: ({ status }) => ({
    above: [latestIncidents(status), tiles(status)],
    map: { marked: [] },
    beside: alarmsPanel(status),
    plots: Object.values(gridPlots(status)),
  }),
};
