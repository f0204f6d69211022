// The network map's data, viewpoint and pointer. `painter.js` draws it.

import { standing } from "./alarms.js";
import { COLOURINGS, branchLegend, branchStyle, relativeAngles } from "./colours.js";
import { $, dim, element, fixed, show, signed } from "./dom.js";
import { paint } from "./painter.js";

const MARGIN_PX = 48;
const REACH_PX = 16;
const MOST_ZOOM = 80;
const MOST_STRETCH = 2.2;
const MOST_BRANCHES_LISTED = 8;

export class NetworkMap {
  network = null;
  #canvas = $("#map canvas");
  #grid = null;
  #view = { zoom: 1, x: 0.5, y: 0.5 };
  #places = [];
  #hovered = null;
  #selected = null;
  #isPaintDue = false;

  constructor(onSelect) {
    this.onSelect = onSelect;
    new ResizeObserver(() => this.#repaint()).observe(this.#canvas);
    $("#network .controls").addEventListener("change", () => this.#repaint());
    $("#find").addEventListener("input", ({ target }) => this.#find(target));
    $("#fit").addEventListener("click", () => this.#look({ zoom: 1, x: 0.5, y: 0.5 }));
    this.#followPointer();
  }

  get selectedBus() {
    return this.network?.bus[this.#selected] ?? null;
  }

  setNetwork(network) {
    this.network = network && prepared(network);
    this.#grid = this.#hovered = this.#selected = null;
  }

  update(status) {
    if (!this.network) return;
    const unknown = this.network.bus.map(() => null);
    const { vm_pu = unknown, va_deg = unknown, sigma_pu = unknown } = status.messages.state ?? {};
    const { observability = unknown, p_from_mw = [], loading_percent = [], open_branches } = status.on.state ?? {};
    const open = new Set(open_branches);
    this.#grid = {
      ...{ vm_pu, sigma_pu, observability, p_from_mw, loading_percent },
      angle_deg: relativeAngles(va_deg),
      styles: this.network.branch.map((name, k) => branchStyle(open.has(name), p_from_mw[k], loading_percent[k])),
      alarmed: new Map(standing(status).map(({ subject, severity }) => [subject, severity])),
    };
    this.#repaint();
  }

  #repaint() {
    if (this.#isPaintDue) return;
    this.#isPaintDue = true;
    requestAnimationFrame(() => {
      this.#isPaintDue = false;
      if (this.#grid) this.#paint();
    });
  }

  #paint() {
    const { network } = this;
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const [scaleX, scaleY] = this.#scales();
    this.#places = network.x.map((x, bus) => [
      width / 2 + (x - this.#view.x) * scaleX,
      height / 2 + (network.y[bus] - this.#view.y) * scaleY,
    ]);
    const { colours, legend } = COLOURINGS[$("[name=colouring]:checked").value](this.#grid);
    const room_px = Math.sqrt((scaleX * scaleY) / network.bus.length);
    const focus = this.#hovered ?? this.#selected;
    paint(this.#canvas, { network, grid: this.#grid, places: this.#places, colours, room_px, focus });
    show($("#map-legend"), legend, branchLegend());
    $("#tooltip").hidden = focus === null;
    if (focus !== null) show($("#tooltip"), this.#describe(focus));
  }

  /** Pixels per unit of x and y. The layout is a diagram and not a map, so it may be stretched to fit. */
  #scales() {
    const width = Math.max(this.#canvas.clientWidth - 2 * MARGIN_PX, 1);
    const height = Math.max(this.#canvas.clientHeight - 2 * MARGIN_PX, 1);
    const { aspect } = this.network;
    const scales = [Math.min(width, (MOST_STRETCH * height) / aspect), Math.min(height, MOST_STRETCH * width * aspect)];
    return scales.map((scale) => scale * this.#view.zoom);
  }

  #describe(bus) {
    const { network } = this;
    const grid = this.#grid;
    const flows = network.branchesAt[bus].slice(0, MOST_BRANCHES_LISTED).map((k) => {
      const loading = grid.loading_percent[k] == null ? "" : `, ${fixed(grid.loading_percent[k], 0)} %`;
      const flow = grid.styles[k] === "open" ? "open" : fixed(grid.p_from_mw[k], 0, " MW") + loading;
      const far = network.from_position[k] === bus ? network.to_position[k] : network.from_position[k];
      return dim(`${network.branch[k]}${network.name[far] && ` (${network.name[far]})`}: ${flow}`);
    });
    const level = network.base_kv[bus] ? `${network.base_kv[bus]} kV` : "";
    return [
      [element("b", "", `Bus ${network.bus[bus]} `), dim([network.name[bus], level].filter(Boolean).join(", "))],
      `${fixed(grid.vm_pu[bus], 4)} pu, σ ${fixed(grid.sigma_pu[bus], 4)}, ${signed(grid.angle_deg[bus], 1, "°")}`,
      grid.observability[bus] ?? "not estimated",
      ...flows,
    ].map((line) => element("div", "", line));
  }

  #look(view) {
    const within = (value, low, high) => Math.max(low, Math.min(high, value));
    this.#view = { zoom: within(view.zoom, 1, MOST_ZOOM), x: within(view.x, 0, 1), y: within(view.y, 0, 1) };
    this.#repaint();
  }

  #zoomAt({ offsetX, offsetY }, factor) {
    const { zoom, x, y } = this.#view;
    const [scaleX, scaleY] = this.#scales();
    const share = 1 - zoom / Math.max(1, Math.min(MOST_ZOOM, zoom * factor));
    this.#look({
      zoom: zoom * factor,
      x: x + (share * (offsetX - this.#canvas.clientWidth / 2)) / scaleX,
      y: y + (share * (offsetY - this.#canvas.clientHeight / 2)) / scaleY,
    });
  }

  #select(bus) {
    this.#selected = bus;
    this.#repaint();
    this.onSelect();
  }

  #find(input) {
    if (!this.network) return;
    const { bus: numbers, name: names, x, y } = this.network;
    const text = input.value.trim().toLowerCase();
    let bus = numbers.findIndex((number) => String(number) === text);
    if (bus < 0 && text) bus = names.findIndex((name) => name.toLowerCase().includes(text));
    input.setCustomValidity(text && bus < 0 ? "No such bus" : "");
    this.#select(bus < 0 ? null : bus);
    const zoom = Math.sqrt(numbers.length / 25);
    if (bus >= 0 && zoom > 1) this.#look({ zoom, x: x[bus], y: y[bus] });
  }

  #nearest({ offsetX, offsetY }) {
    let found = null;
    let reach = REACH_PX;
    this.#places.forEach(([x, y], bus) => {
      const distance = Math.hypot(x - offsetX, y - offsetY);
      if (distance < reach) [found, reach] = [bus, distance];
    });
    return found;
  }

  #followPointer() {
    const on = (name, handle) =>
      this.#canvas.addEventListener(name, (event) => this.#grid && handle(event), { passive: false });
    let dragged_px = 0;
    on("pointerdown", (event) => {
      dragged_px = 0;
      this.#canvas.setPointerCapture(event.pointerId);
    });
    on("pointermove", (event) => {
      const { zoom, x, y } = this.#view;
      const [scaleX, scaleY] = this.#scales();
      const [right, down] = event.buttons ? [event.movementX, event.movementY] : [0, 0];
      dragged_px += Math.hypot(right, down);
      this.#hovered = event.buttons ? null : this.#nearest(event);
      this.#look({ zoom, x: x - right / scaleX, y: y - down / scaleY });
    });
    on("pointerleave", () => {
      this.#hovered = null;
      this.#repaint();
    });
    on("click", (event) => dragged_px < 4 && this.#select(this.#nearest(event)));
    on("dblclick", (event) => this.#zoomAt(event, 2));
    on("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // the wheel alone scrolls the page
      event.preventDefault();
      this.#zoomAt(event, event.deltaY < 0 ? 1.25 : 0.8);
    });
  }
}

/** Adds what follows from the daemon's description: y from 0 to 1, and who is joined to whom. */
function prepared(network) {
  const aspect = network.y.reduce((most, y) => Math.max(most, y), 0);
  const branchesAt = network.bus.map(() => []);
  const corridors = new Map();
  network.from_position.forEach((from, branch) => {
    const ends = [from, network.to_position[branch]].sort((one, other) => one - other);
    ends.forEach((bus) => branchesAt[bus].push(branch));
    if (!corridors.has(String(ends))) corridors.set(String(ends), { ends, branches: [] });
    corridors.get(String(ends)).branches.push(branch);
  });
  return {
    ...network,
    y: network.y.map((y) => (aspect ? y / aspect : 0.5)),
    aspect: Math.max(aspect, 0.01),
    branchesAt,
    corridors: [...corridors.values()],
    generating: new Set(network.generator_position),
  };
}
