// What the plan view looks at: the whole picture, a part that the user has chosen, or one track as it flies.

import { extent } from "./chart.js";
import { clamp } from "./numbers.js";
import { drawPlan } from "./plan.js";
import { byId, say, sentences } from "./text.js";

const DRAG_PIXELS = 5;
const PICKED_PIXELS = 16;
const ZOOM_STEP = 1.5;
const FOLLOWING_ZOOM = 4;
const MOST_ZOOM = 2000;
const PAN_PIXELS = 60;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class PlanView {
  canvas = byId("plan");
  pointers = new Map();

  // `choose` takes a pick of a track or a cell.
  constructor(choose) {
    this.choose = choose;
    this.reset();
    const on = (name, listener) => this.canvas.addEventListener(name, (event) => this.frame && listener.call(this, event), { passive: false });
    on("pointerdown", this.press);
    on("pointermove", this.drag);
    on("pointerup", this.release);
    on("pointercancel", (event) => this.pointers.delete(event.pointerId));
    on("keydown", this.key);
    on("wheel", (event) => {
      event.preventDefault();
      this.zoom(ZOOM_STEP ** clamp(event.deltaY * (event.deltaMode ? 0.3 : 0.01), -1, 1), [event.offsetX, event.offsetY]);
    });
    byId("zoom-in").addEventListener("click", () => this.zoom(1 / ZOOM_STEP));
    byId("zoom-out").addEventListener("click", () => this.zoom(ZOOM_STEP));
    byId("whole").addEventListener("click", () => this.showAll());
    byId("follow").addEventListener("click", () => this.toggleFollowing());
  }

  reset() {
    Object.assign(this, { seen: null, hasSeenTracks: false, chosen: null, follows: false });
  }

  // The whole view only ever widens, so that it holds still. Echoes with no track count only until there is one.
  whole() {
    const { tracks, untracked } = this.frame.plan;
    if (this.fitted !== this.frame || !this.seen) {
      const places = tracks.length ? tracks.flatMap(({ trail }) => trail) : this.hasSeenTracks ? [] : untracked.map(([, x, y]) => [x, y]);
      const before = tracks.length && !this.hasSeenTracks ? null : this.seen;
      this.seen = [0, 1].map((axis) => extent([0, ...places.map((place) => place[axis]), ...(before?.[axis] ?? [])]));
      this.hasSeenTracks ||= tracks.length > 0;
      this.fitted = this.frame;
    }
    const pixels = [this.canvas.clientWidth, this.canvas.clientHeight].map((length) => Math.max(length - 90, 1));
    const metresPerPixel = Math.max(1e-3, ...this.seen.map(([low, high], axis) => (high - low) / pixels[axis]));
    return { centre: this.seen.map(([low, high]) => (low + high) / 2), metresPerPixel };
  }

  get camera() {
    const whole = this.whole(), { picked } = this.frame;
    if (this.chosen && this.follows && picked?.x_m != null) this.chosen.centre = [picked.x_m, picked.y_m];
    return this.chosen ?? whole;
  }

  show(frame, selected) {
    if (selected !== this.selected) this.follows = selected !== null;
    Object.assign(this, { frame, selected });
    this.redraw();
  }

  // However many moves and frames arrive, once for each of the screen's own frames.
  redraw() {
    this.pending ??= requestAnimationFrame(() => {
      this.pending = null;
      if (!this.frame?.plan) return;
      const { frame } = this, { spots, leadS } = drawPlan(this.canvas, frame, this.camera, this.selected);
      this.spots = spots;
      this.canvas.classList.toggle("zoomed", this.chosen !== null);
      byId("follow").setAttribute("aria-pressed", this.follows && this.chosen !== null);
      byId("follow").disabled = (this.selected ?? frame.track) === null;
      say("plan-note", sentences(!frame.north && "No heading, so forward is up.", leadS && `Vectors: ${leadS} s ahead.`, "Ellipses: 2σ. Hollow: coasting. Faint: ended. ×: no track."));
    });
  }

  showAll() {
    this.reset();
    this.redraw();
  }

  toggleFollowing() {
    this.follows = !(this.follows && this.chosen);
    if (this.follows && this.selected === null) this.choose({ track: this.frame.track });
    if (this.follows && !this.chosen) this.zoom(1 / FOLLOWING_ZOOM);
    this.redraw();
  }

  // The place under `[x, y]` stays there.
  zoom(factor, [x, y] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    const { centre, metresPerPixel: before } = this.camera, { metresPerPixel: widest } = this.whole();
    const metresPerPixel = clamp(before * factor, widest / MOST_ZOOM, widest * FOLLOWING_ZOOM), change = before - metresPerPixel;
    const offsets = [x - this.canvas.clientWidth / 2, this.canvas.clientHeight / 2 - y];
    this.chosen = { centre: centre.map((place, axis) => place + offsets[axis] * change), metresPerPixel };
    this.redraw();
  }

  pan(right, down) {
    const { centre, metresPerPixel } = this.camera;
    this.chosen = { centre: [centre[0] - right * metresPerPixel, centre[1] + down * metresPerPixel], metresPerPixel };
    this.follows = false;
    this.redraw();
  }

  press(event) {
    if (event.button) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    this.isDrag = this.pointers.size > 1;
  }

  drag({ pointerId, offsetX: x, offsetY: y }) {
    const from = this.pointers.get(pointerId);
    if (!from || !(this.isDrag ||= Math.hypot(x - from[0], y - from[1]) > DRAG_PIXELS)) return;
    const [, other] = [...this.pointers].find(([id]) => id !== pointerId) ?? [];
    const apart = ([left, top]) => Math.max(1, Math.hypot(left - other[0], top - other[1]));
    if (other) this.zoom(apart(from) / apart([x, y]), other);
    else this.pan(x - from[0], y - from[1]);
    this.pointers.set(pointerId, [x, y]);
  }

  // A track's head goes before any trail, and that before an echo with no track.
  release({ pointerId, offsetX: x, offsetY: y }) {
    if (!this.pointers.delete(pointerId) || this.isDrag) return;
    const distance = ({ places }) => Math.min(...places.map((place) => Math.hypot(place[0] - x, place[1] - y)));
    const nearest = (spots) => spots.filter((spot) => distance(spot) < PICKED_PIXELS).sort((a, b) => distance(a) - distance(b))[0];
    const { track, cell } = this.spots.map(nearest).find(Boolean) ?? {};
    this.choose({ track, cell });
  }

  key(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key in ARROWS) this.pan(...ARROWS[event.key].map((sign) => sign * PAN_PIXELS));
    else if ("+=-".includes(event.key)) this.zoom(event.key === "-" ? ZOOM_STEP : 1 / ZOOM_STEP);
    else if (event.key === "Home") this.showAll();
    else return;
    event.preventDefault();
    event.stopPropagation();
  }
}
