// Which part of the network the map shows.

const MARGIN_PX = 48;
const MOST_ZOOM = 80;
const MOST_STRETCH = 2.2;
const BUSES_IN_A_CLOSE_VIEW = 25;

const within = (value, low, high) => Math.max(low, Math.min(high, value));

export class Viewpoint {
  #zoom = 1;
  #middle = [0.5, 0.5];

  constructor(canvas, network) {
    Object.assign(this, { canvas, network });
  }

  /** Pixels per unit of x and y. The layout is a diagram and not a map, so it may be stretched to fit. */
  get scales() {
    const width = Math.max(this.canvas.clientWidth - 2 * MARGIN_PX, 1);
    const height = Math.max(this.canvas.clientHeight - 2 * MARGIN_PX, 1);
    const { aspect } = this.network;
    const scales = [Math.min(width, (MOST_STRETCH * height) / aspect), Math.min(height, MOST_STRETCH * width * aspect)];
    return scales.map((scale) => scale * this.#zoom);
  }

  /** Of each bus, on the canvas. */
  places() {
    const [scaleX, scaleY] = this.scales;
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const [middleX, middleY] = this.#middle;
    return this.network.x.map((x, bus) => [
      width / 2 + (x - middleX) * scaleX,
      height / 2 + (this.network.y[bus] - middleY) * scaleY,
    ]);
  }

  fit() {
    this.#zoom = 1;
    this.#middle = [0.5, 0.5];
  }

  move(right_px, down_px) {
    const { scales } = this;
    this.#middle = [right_px, down_px].map((pixels, axis) => within(this.#middle[axis] + pixels / scales[axis], 0, 1));
  }

  /** The place at these pixels from the middle stays where it is. */
  zoom(factor, right_px = 0, down_px = 0) {
    this.move(right_px, down_px);
    this.#zoom = within(this.#zoom * factor, 1, MOST_ZOOM);
    this.move(-right_px, -down_px);
  }

  /** As close as leaves all of these buses in sight. A small grid stays whole. */
  lookAt(buses) {
    const close = Math.sqrt(this.network.bus.length / BUSES_IN_A_CLOSE_VIEW);
    if (!buses.length || close <= 1) return this.fit();
    const ends = [this.network.x, this.network.y].map((all) =>
      [Math.min, Math.max].map((end) => end(...buses.map((bus) => all[bus]))),
    );
    this.#middle = ends.map(([low, high]) => (low + high) / 2);
    this.#zoom = within(Math.min(close, ...ends.map(([low, high]) => 0.8 / (high - low))), 1, MOST_ZOOM);
  }
}
