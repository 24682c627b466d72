// The list of tracks. Rows are changed in place, so that the focus and the scroll position stay.

import { SIGMAS, angle, duration, measure, plural, turnName, turnOf, turnText, whole } from "./numbers.js";
import { byId, element, say, sentences, signed } from "./text.js";
import { styleOf } from "./theme.js";

// More rows than a screen holds cannot be read ten times a second either.
const MANY = 30;
const MANY_MS = 500;

const folded = (row, flag) => (row.folded.includes(flag) ? "*" : "");
const short = (sigma) => sigma && Math.max(sigma, 0.005); // so that an angle has two decimals at the most
const bar = (sigma) => (sigma === null ? "" : ` ± ${measure(SIGMAS * sigma)}`);
const speedOf = (row) => (row.velocity_east_mps === null ? null : Math.hypot(row.velocity_east_mps, row.velocity_north_mps, row.velocity_up_mps));

// `width` is in ems. A column with no value in any row is left out.
function columnsOf(frame, rows) {
  const digits = Math.max(1, ...rows.map((row) => String(row.track).length));
  const isOverSurface = rows.some((row) => row.height_m !== null), heightOf = (row) => (isOverSurface ? row.height_m : row.z_m);
  const hasHeights = rows.some((row) => heightOf(row) !== null), hasTurns = rows.some((row) => turnOf(row, frame) !== null);
  return [
    { title: "track", width: Math.max(4.2, 2 + 0.65 * digits), value: (row) => row.track, text: String },
    { title: "range m", width: 4.7, value: (row) => row.range_m, text: (value, row) => measure(value) + folded(row, "folded_range") },
    { title: turnName(frame), width: 8.6, value: (row) => turnOf(row, frame), text: (value, row) => turnText(value, short(row.sigma_bearing_deg), frame) },
    { title: "elevation", width: 8, value: (row) => (hasHeights && hasTurns ? null : row.elevation_deg), text: (value, row) => angle(value, short(row.sigma_elevation_deg)) },
    { title: "height m", width: isOverSurface ? 7.5 : 4.1, value: heightOf, text: (value, row) => measure(value) + bar(row.sigma_height_m) },
    { title: "speed m/s", width: 4, value: speedOf, text: measure },
    { title: "radial m/s", width: 3.9, value: (row) => row.velocity_mps, text: (value, row) => measure(value) + folded(row, "folded_speed") },
    { title: "count", width: 3.6, value: (row) => row.count, text: (value) => (value > 1 ? `×${value}` : "1") },
    { title: "age", width: frame.pulse_rate_hz ? 4.2 : 7, value: (row) => (row.state === "ended" ? row.first_pulse : frame.pulse) - row.born_pulse, text: (value) => duration(value, frame) },
    { title: "state", width: 4.9, value: (row) => row.state, text: String },
  ].filter(({ value }) => rows.some((row) => value(row) !== null));
}

// A track that has ended stays in sight while it is selected, and once the run is over.
export function shownTracks({ tracks, health: { state } }, selected) {
  return tracks.filter((row) => row.state !== "ended" || row.track === selected || state === "ended" || state === "saved");
}

function sized(cell, { width }) {
  cell.style.setProperty("--width", `${width}em`);
  return cell;
}

export class TrackList {
  body = byId("tracks").tBodies[0];
  head = byId("tracks").tHead;
  lines = new Map();
  order = { title: "track", sign: 1 };
  shownMs = -Infinity;

  // `choose` takes a pick of a track.
  constructor(choose) {
    this.head.addEventListener("click", ({ target }) => {
      const title = target.closest("th")?.textContent;
      if (!title) return;
      this.order = { title, sign: title === this.order.title ? -this.order.sign : 1 };
      this.show(this.frame, this.selected);
    });
    this.body.addEventListener("click", ({ target }) => {
      const track = Number(target.closest("tr")?.dataset.track);
      choose(track === this.selected || Number.isNaN(track) ? {} : { track });
    });
    // The list is one stop for the Tab key, however long it is.
    this.body.addEventListener("keydown", (event) => {
      const line = event.target.closest("tr");
      const next = { ArrowUp: line.previousSibling, ArrowDown: line.nextSibling, Home: this.body.firstChild, End: this.body.lastChild }[event.key];
      if (next === undefined) return;
      event.preventDefault();
      next?.querySelector("button").focus();
    });
  }

  setColumns(columns) {
    const shape = columns.map(({ title, width }) => title + width).join();
    if (shape !== this.shape) {
      const heading = (column) => sized(element("th", element("button", column.title)), column);
      this.head.replaceChildren(...(columns.length ? [element("tr", columns.map(heading))] : []));
      this.body.replaceChildren();
      this.lines.clear();
      this.shape = shape;
    }
    for (const cell of this.head.querySelectorAll("th")) {
      cell.ariaSort = cell.textContent === this.order.title ? (this.order.sign > 0 ? "ascending" : "descending") : null;
    }
  }

  line(row, columns) {
    if (!this.lines.has(row.track)) {
      const made = element("tr", columns.map((column, index) => sized(element("td", index ? "" : element("button")), column)));
      made.dataset.track = row.track;
      this.lines.set(row.track, made);
    }
    const line = this.lines.get(row.track), button = line.querySelector("button");
    columns.forEach(({ value, text }, index) => say(index ? line.cells[index] : button, value(row) === null ? "" : text(value(row), row)));
    if (line.dataset.state !== row.state) line.dataset.state = row.state;
    signed(button, styleOf(row.track, row.state === "coasting" || row.state === "ended")).ariaPressed = row.track === this.selected;
    return line;
  }

  sorted(rows, columns) {
    const { value } = columns.find(({ title }) => title === this.order.title) ?? columns[0] ?? {};
    const compare = (a, b) => (a === null) - (b === null) || this.order.sign * ((a > b) - (a < b));
    return rows.toSorted((a, b) => (a.state === "ended") - (b.state === "ended") || compare(value(a), value(b)) || a.track - b.track);
  }

  // `isRoutine`: it is only the next frame of a live feed.
  show(frame, selected, isRoutine = false) {
    Object.assign(this, { frame, selected });
    if (isRoutine && frame.tracks.length > MANY && performance.now() < this.shownMs + MANY_MS) return;
    this.shownMs = performance.now();
    const rows = shownTracks(frame, selected);
    const columns = columnsOf(frame, rows), focused = document.activeElement, hadFocus = byId("tracks").contains(focused);
    this.setColumns(columns);
    const lines = this.sorted(rows, columns).map((row) => this.line(row, columns)), wanted = new Set(lines);
    for (const [track, line] of this.lines) if (!wanted.has(line) && this.lines.delete(track)) line.remove();
    lines.forEach((line, index) => this.body.children[index] === line || this.body.insertBefore(line, this.body.children[index]));
    const stop = lines.find((line) => line.contains(focused)) ?? this.lines.get(selected) ?? lines[0];
    for (const line of lines) line.querySelector("button").tabIndex = line === stop ? 0 : -1;
    if (hadFocus && !byId("tracks").contains(document.activeElement)) stop?.querySelector("button").focus({ preventScroll: true });
    this.describe(frame, rows, columns);
  }

  describe(frame, rows, columns) {
    const ended = rows.filter((row) => row.state === "ended").length, alive = frame.tracks_alive, has = (name) => columns.some(({ title }) => title.startsWith(name));
    say("tracks-title", (alive ? plural(alive, "track") : ended ? "No live tracks" : "No tracks") + (ended ? `, ${whole(ended)} ended` : ""));
    say("tracks-note", rows.length ? sentences(
      "± is 2σ.",
      has("height") && `Heights are over the ${rows.some((row) => row.height_m !== null) ? "surface" : "array"}.`,
      has("radial") && "A radial speed is positive away.",
      rows.some((row) => row.folded.length) && "*: may be folded.",
      alive > rows.length && `Only the first ${whole(rows.length)} are shown.`,
    ) : "");
  }
}
