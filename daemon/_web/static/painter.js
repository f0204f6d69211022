// Draws the network on a canvas. The more room each bus has, the more is written beside it.

import { BRANCH_STYLES, INK } from "./colours.js";
import { fixed } from "./format.js";

const FONT = getComputedStyle(document.documentElement).fontFamily;
const ROOM_FOR_NUMBERS_PX = 42;
const ROOM_FOR_VALUES_PX = 90;
const LENGTH_FOR_FLOW_PX = 70;

export function paint(canvas, scene) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  // A large grid has crowded districts however far one zooms in, so its buses stay smaller.
  const radius = Math.max(1.3, Math.min(scene.places.length < 100 ? 13 : 6, scene.room_px / 7));
  const isSeen = ([x, y]) => x > -20 && x < width + 20 && y > -20 && y < height + 20;
  const buses = [...scene.places.keys()].filter((bus) => isSeen(scene.places[bus]));
  paintBranches(pen, scene, radius);
  paintBuses(pen, scene, buses, radius);
  paintRings(pen, scene, radius);
  if (scene.room_px < ROOM_FOR_NUMBERS_PX) return;
  const space = new Space(buses.map((bus) => [...scene.places[bus], radius, radius]));
  for (const bus of new Set([...scene.marked.flatMap((thing) => thing.buses), ...buses]))
    labelBus(pen, scene, bus, radius, space);
  if (scene.room_px > ROOM_FOR_VALUES_PX) paintFlows(pen, scene, isSeen, space);
}

/** Boxes, each a centre and half its width and height. A label that would cover one is left out. */
class Space {
  constructor(boxes) {
    this.boxes = boxes;
  }

  claim(x, y, across, down) {
    const covers = (box) => Math.abs(box[0] - x) < box[2] + across && Math.abs(box[1] - y) < box[3] + down;
    return !this.boxes.some(covers) && this.boxes.push([x, y, across, down]) > 0;
  }
}

function paintBranches(pen, { network, grid, places, marked }, radius) {
  const focused = new Set(
    marked.flatMap(({ kind, position, buses }) => (kind === "branch" ? position : network.branchesAt[buses[0]])),
  );
  const halo = new Path2D();
  const paths = Object.fromEntries(Object.keys(BRANCH_STYLES).map((style) => [style, new Path2D()]));
  for (const { ends, branches } of network.corridors) {
    const [[x0, y0], [x1, y1]] = ends.map((bus) => places[bus]);
    const length = Math.hypot(x1 - x0, y1 - y0) || 1;
    const [alongX, alongY] = [(x1 - x0) / length, (y1 - y0) / length];
    branches.forEach((branch, index) => {
      const aside = (index - (branches.length - 1) / 2) * radius * Math.min(0.6, 1.8 / branches.length);
      const [shiftX, shiftY] = [-alongY * aside, alongX * aside];
      const style = grid.styles[branch];
      const path = paths[style === "normal" && focused.has(branch) ? "focused" : style];
      const isMarked = marked.some(({ kind, position }) => kind === "branch" && position === branch);
      for (const each of isMarked ? [path, halo] : [path]) {
        each.moveTo(x0 + shiftX, y0 + shiftY);
        each.lineTo(x1 + shiftX, y1 + shiftY);
      }
      if (!network.is_transformer[branch] || radius < 12 || length < LENGTH_FOR_FLOW_PX) return;
      for (const along of [0.3 * length - 3.5, 0.3 * length + 3.5]) {
        const [x, y] = [x0 + shiftX + along * alongX, y0 + shiftY + along * alongY];
        path.moveTo(x + 6, y);
        path.arc(x, y, 6, 0, 2 * Math.PI);
      }
    });
  }
  Object.assign(pen, { strokeStyle: `${INK.accent}88`, lineWidth: 8 });
  pen.stroke(halo);
  for (const [style, { colour, weight, dashes }] of Object.entries(BRANCH_STYLES)) {
    pen.strokeStyle = colour;
    pen.lineWidth = weight * Math.max(0.7, Math.min(2, radius / 5));
    pen.setLineDash(dashes);
    pen.stroke(paths[style]);
  }
  pen.setLineDash([]);
}

/** One arrow and one sum for the parallel circuits between two buses. */
function paintFlows(pen, { network, grid, places }, isSeen, space) {
  for (const { ends, branches } of network.corridors) {
    const [[x0, y0], [x1, y1]] = ends.map((bus) => places[bus]);
    const share = network.is_transformer[branches[0]] ? 0.6 : 0.5;
    const [x, y] = [x0 + share * (x1 - x0), y0 + share * (y1 - y0)];
    if (!isSeen([x, y]) || Math.hypot(x1 - x0, y1 - y0) < LENGTH_FOR_FLOW_PX) continue;
    const forward = (k) => (network.from_position[k] === ends[0] ? 1 : -1) * (grid.p_from_mw[k] ?? NaN);
    const flow_mw = branches.reduce((sum, k) => sum + forward(k), 0);
    if (!(Math.abs(flow_mw) >= 0.5)) continue;
    const text = fixed(Math.abs(flow_mw), 0);
    pen.font = `11px ${FONT}`;
    const half = pen.measureText(text).width / 2 + 10;
    if (!space.claim(x, y, half, 8)) continue;
    pen.fillStyle = "#262e3a";
    pen.beginPath();
    pen.roundRect(x - half, y - 8, 2 * half, 16, 8);
    pen.fill();
    pen.fillStyle = INK.text;
    pen.fillText(text, x + 5, y + 0.5);
    pen.save();
    pen.translate(x - half + 8, y);
    pen.rotate(Math.atan2(y1 - y0, x1 - x0) + (flow_mw < 0 ? Math.PI : 0));
    pen.fill(new Path2D("M5 0-4 3.5-2 0-4-3.5z"));
    pen.restore();
  }
}

function paintBuses(pen, { network, places, colours }, buses, radius) {
  const paths = new Map();
  for (const bus of buses) {
    if (!paths.has(colours[bus])) paths.set(colours[bus], new Path2D());
    const path = paths.get(colours[bus]);
    const [x, y] = places[bus];
    path.moveTo(x + radius, y);
    if (network.generating.has(bus)) path.roundRect(x - radius, y - radius, 2 * radius, 2 * radius, radius / 4);
    else path.arc(x, y, radius, 0, 2 * Math.PI);
  }
  Object.assign(pen, { strokeStyle: INK.dim, lineWidth: 1 });
  for (const [colour, path] of paths) {
    pen.fillStyle = colour ?? INK.panel;
    pen.fill(path);
    if (!colour) pen.stroke(path);
  }
}

/** Around each bus that is marked, each bus with an alarm, and the middle of each branch with one. */
function paintRings(pen, { grid, places, marked }, radius) {
  const ring = (buses, colour, gap) => {
    const [x, y] = [0, 1].map((axis) => buses.reduce((sum, bus) => sum + places[bus][axis], 0) / buses.length);
    Object.assign(pen, { strokeStyle: colour, lineWidth: 2 });
    pen.beginPath();
    pen.arc(x, y, 1.3 * radius + gap, 0, 2 * Math.PI);
    pen.stroke();
  };
  for (const { buses, severity } of grid.rings) ring(buses, INK[severity] ?? INK.dim, 3);
  for (const { kind, buses } of marked) if (kind !== "branch") ring(buses, INK.accent, 7);
}

function labelBus(pen, { network, grid, places, colours, room_px }, bus, radius, space) {
  const [x, y] = places[bus];
  const number = String(network.bus[bus]);
  const lines = room_px > ROOM_FOR_VALUES_PX && grid.vm_pu[bus] !== null ? [fixed(grid.vm_pu[bus], 3)] : [];
  if (room_px > ROOM_FOR_VALUES_PX && network.name[bus]) lines.unshift(network.name[bus]);
  pen.font = `bold 12px ${FONT}`;
  if (pen.measureText(number).width < 2 * radius - 6) {
    pen.fillStyle = colours[bus] ? INK.panel : INK.text;
    pen.fillText(number, x, y + 0.5);
  } else lines.unshift(number);
  Object.assign(pen, { font: `12px ${FONT}`, fillStyle: INK.text, strokeStyle: INK.panel, lineWidth: 4 });
  const across = Math.max(0, ...lines.map((text) => pen.measureText(text).width / 2 + 1));
  const down = 6.5 * lines.length;
  const middle = [1, -1]
    .map((turn) => y + turn * freerSide(network, places, bus) * (radius + 4 + down))
    .find((tried) => space.claim(x, tried, across, down));
  if (middle === undefined) return;
  lines.forEach((text, index) => {
    const place = [x, middle - down + 7 + 13 * index];
    pen.strokeText(text, ...place);
    pen.fillText(text, ...place);
  });
}

/** 1 for below the bus and -1 for above: the side from which its branches keep farther away. */
function freerSide(network, places, bus) {
  const [x, y] = places[bus];
  const sines = network.branchesAt[bus].map((k) => {
    const [otherX, otherY] = places[network.from_position[k] + network.to_position[k] - bus];
    return Math.sin(Math.atan2(otherY - y, otherX - x));
  });
  return Math.max(...sines) > -Math.min(...sines) ? -1 : 1;
}
