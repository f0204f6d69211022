// The network map, with its pointer and its keys. `painter.js` draws it.

import { address, cardOf, changed, choice, go } from "./address.js";
import { COLOURINGS, branchLegend } from "./colours.js";
import { $, dim, element, show } from "./dom.js";
import { fixed } from "./format.js";
import { gridNow } from "./grid-now.js";
import { paint } from "./painter.js";
import { KINDS, site, thingsOf } from "./site.js";
import { Viewpoint } from "./viewpoint.js";

const [BUS_REACH_PX, BRANCH_REACH_PX, STEP_PX, CLICK_PX] = [16, 7, 60, 4];

export class NetworkMap {
  #canvas = $("#map canvas");
  #viewpoint = null;
  #grid = null;
  #places = [];
  #marked = [];
  #pointed = null;
  #isPaintDue = false;

  constructor() {
    new ResizeObserver(() => this.#repaint()).observe(this.#canvas);
    $("#network .controls").addEventListener("click", ({ target }) => this.#press(target.dataset.key));
    this.#on(
      "keydown",
      (event) => !event.ctrlKey && !event.metaKey && !event.altKey && this.#press(event.key) && event.preventDefault(),
    );
    this.#followPointer();
  }

  /** `marked` are the subjects that the view is about. */
  update(status, marked) {
    const things = marked.flatMap(thingsOf);
    const isNew = this.#viewpoint?.network !== site.network;
    if (isNew) this.#viewpoint = new Viewpoint(this.#canvas, site.network);
    const subjects = (list) => String(list.map(({ subject }) => subject));
    if (isNew || subjects(things) !== subjects(this.#marked)) {
      this.#viewpoint.lookAt(things.flatMap(({ buses }) => buses));
      this.#pointed = null;
    }
    this.#marked = things;
    this.#grid = gridNow(status);
    this.#repaint();
  }

  #repaint() {
    if (this.#isPaintDue) return;
    this.#isPaintDue = true;
    requestAnimationFrame(() => {
      this.#isPaintDue = false;
      if (this.#grid && this.#canvas.clientWidth) this.#paint();
    });
  }

  #paint() {
    const { network, scales } = this.#viewpoint;
    const colouring = Object.hasOwn(COLOURINGS, address().colouring) ? address().colouring : "voltage";
    const { colours, legend } = COLOURINGS[colouring].colour(this.#grid);
    const room_px = Math.sqrt((scales[0] * scales[1]) / network.bus.length);
    const marked = [...this.#marked, this.#pointed].filter((thing) => thing?.buses.length);
    this.#places = this.#viewpoint.places();
    paint(this.#canvas, { network, grid: this.#grid, places: this.#places, colours, room_px, marked });
    show(
      $("#colourings"),
      Object.entries(COLOURINGS).map(([name, { title }]) =>
        choice(changed({ colouring: name }), name === colouring, title),
      ),
    );
    show($("#map-legend"), legend, branchLegend(this.#grid.rings.length));
    this.#canvas.classList.toggle("pointing", Boolean(this.#pointed));
    $("#tooltip").hidden = !this.#pointed;
    if (this.#pointed) show($("#tooltip"), this.#describe(this.#pointed));
  }

  #describe({ kind, label, name, position }) {
    const { vm_pu, p_from_mw, styles } = this.#grid;
    const flow = () => (styles[position] === "open" ? "open" : fixed(p_from_mw[position], 0, " MW"));
    return [
      element("b", "", `${KINDS[kind]} ${label} `),
      dim(name),
      " ",
      kind === "bus" ? fixed(vm_pu[position], 4, " pu") : flow(),
    ];
  }

  /** Returns whether the key means anything. */
  #press(key) {
    const viewpoint = this.#viewpoint;
    const keys = {
      ArrowLeft: () => viewpoint.move(-STEP_PX, 0),
      ArrowRight: () => viewpoint.move(STEP_PX, 0),
      ArrowUp: () => viewpoint.move(0, -STEP_PX),
      ArrowDown: () => viewpoint.move(0, STEP_PX),
      "+": () => viewpoint.zoom(1.5),
      "=": () => viewpoint.zoom(1.5),
      "-": () => viewpoint.zoom(1 / 1.5),
      0: () => viewpoint.fit(),
      n: () => this.#step(1),
      p: () => this.#step(-1),
      Enter: () => this.#pointed && go(cardOf(this.#pointed.subject)),
    };
    const act = viewpoint && keys[key?.length === 1 ? key.toLowerCase() : key];
    act?.();
    this.#repaint();
    return Boolean(act);
  }

  #step(turn) {
    const { bus: numbers } = this.#viewpoint.network;
    const from = (this.#pointed ?? this.#marked[0])?.buses[0] ?? (turn > 0 ? -1 : 0);
    this.#pointed = site.things.get(`bus:${numbers.at((from + turn) % numbers.length)}`);
    this.#viewpoint.lookAt(this.#pointed.buses);
  }

  /** A bus, or else a branch. Of parallel circuits, the card of either bus lists all. */
  #nearest({ offsetX: x, offsetY: y }) {
    const { network } = this.#viewpoint;
    const closest = (distances, reach) =>
      distances.reduce((best, one, k) => (one < (distances[best] ?? reach) ? k : best), -1);
    const bus = closest(
      this.#places.map(([busX, busY]) => Math.hypot(busX - x, busY - y)),
      BUS_REACH_PX,
    );
    if (bus >= 0) return site.things.get(`bus:${network.bus[bus]}`);
    const fromLine = (from, k) => {
      const [[x0, y0], [x1, y1]] = [this.#places[from], this.#places[network.to_position[k]]];
      const along = Math.max(
        0,
        Math.min(1, ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2)),
      );
      return Math.hypot(x0 + along * (x1 - x0) - x, y0 + along * (y1 - y0) - y);
    };
    return (
      site.things.get(`branch:${network.branch[closest(network.from_position.map(fromLine), BRANCH_REACH_PX)]}`) ?? null
    );
  }

  #on(name, handle) {
    const handleAndPaint = (event) => {
      handle(event);
      this.#repaint();
    };
    this.#canvas.addEventListener(name, (event) => this.#places.length && handleAndPaint(event), { passive: false });
  }

  #followPointer() {
    let dragged_px = 0;
    this.#on("pointerdown", (event) => {
      dragged_px = 0;
      this.#canvas.setPointerCapture(event.pointerId);
    });
    this.#on("pointermove", (event) => {
      this.#pointed = event.buttons ? null : this.#nearest(event);
      if (!event.buttons) return;
      dragged_px += Math.hypot(event.movementX, event.movementY);
      this.#viewpoint.move(-event.movementX, -event.movementY);
    });
    this.#on("pointerleave", () => (this.#pointed = null));
    this.#on("click", (event) => {
      const thing = dragged_px < CLICK_PX && this.#nearest(event);
      if (thing) go(cardOf(thing.subject));
    });
    const zoomAt = ({ offsetX, offsetY }, factor) =>
      this.#viewpoint.zoom(factor, offsetX - this.#canvas.clientWidth / 2, offsetY - this.#canvas.clientHeight / 2);
    this.#on("dblclick", (event) => zoomAt(event, 2));
    this.#on("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // the wheel alone scrolls the page
      event.preventDefault();
      zoomAt(event, event.deltaY < 0 ? 1.25 : 0.8);
    });
  }
}
