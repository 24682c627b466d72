// What the user has chosen: a run, a time in it, and a track or a cell. The controls and keys that change it.

import { fixed, plural, whole } from "./numbers.js";
import { byId, element, say } from "./text.js";

const NOTHING = { cell: null, track: null, pulse: null, stop_pulse: null, step: null };
const DWELLS_PER_S = 20; // of play, where the reports have no times

export class Controls {
  choice = { run: null, ...NOTHING };
  frame = null;
  automaticSpan = 300;
  playing = null; // the pulse that play has reached, and when
  cellFault = "";

  // `changed` is called whenever the choice is.
  constructor(changed) {
    this.changed = changed;
    const on = (id, name, listener) => byId(id).addEventListener(name, (event) => this.frame && listener(event.target));
    on("pause", "click", () => this.toggle());
    on("back", "click", () => this.step(-1));
    on("forward", "click", () => this.step(1));
    on("time", "input", (bar) => this.lookAt(Math.round(bar.valueAsNumber)));
    on("span", "change", () => this.choose({}));
    on("run", "change", (list) => this.pickRun(Number(list.value)));
    on("cell", "input", (box) => this.typeCell(box));
    on("clear", "click", () => this.pick({}));
    document.addEventListener("keydown", (event) => this.frame && this.key(event));
  }

  get isSaved() {
    return this.frame?.health.state === "saved";
  }

  get isPaused() {
    return !this.isSaved && this.choice.stop_pulse !== null;
  }

  // Whether the picture is of a chosen time, and not of the latest.
  get isHeld() {
    return this.isPaused || this.choice.pulse !== null;
  }

  choose(changes) {
    Object.assign(this.choice, changes);
    this.changed();
  }

  pick({ track = null, cell = null }) {
    this.cellFault = "";
    byId("cell").value = cell ?? "";
    this.choose({ track, cell });
  }

  typeCell(box) {
    this.cellFault = box.validity.valid ? "" : `There is no such cell. Give a whole number from 0 to ${whole(this.frame.total_cells - 1)}.`;
    this.choose(box.validity.valid ? { cell: box.value === "" ? null : box.valueAsNumber, track: null } : {});
  }

  // A live feed's earlier run is shown paused at its end.
  pickRun(run) {
    const isEarlier = !this.isSaved && run !== this.frame.runs.at(-1).run;
    this.forget();
    this.choose({ run, stop_pulse: isEarlier ? Number.MAX_SAFE_INTEGER : null });
  }

  forget() {
    Object.assign(this.choice, NOTHING);
    Object.assign(this, { playing: null, cellFault: "" });
    byId("cell").value = "";
  }

  lookAt(pulse, step = null) {
    this.playing &&= step ? null : { pulse, ms: performance.now() };
    this.choose({ pulse, step, stop_pulse: this.choice.stop_pulse ?? this.frame.timeline.range[1] });
  }

  // The viewer knows where the dwells start. Steps add up until it has answered.
  step(dwells) {
    this.lookAt(this.choice.pulse ?? this.frame.pulse, (this.choice.step ?? 0) + dwells);
  }

  toggle() {
    const { pulse, whole: [first, last], timeline } = this.frame;
    if (!this.isSaved) return this.choose({ pulse: null, step: null, stop_pulse: this.isPaused ? null : timeline.range[1] });
    this.playing = this.playing ? null : {};
    this.lookAt(this.playing && pulse >= last ? first : pulse);
  }

  key(event) {
    const isTyping = event.target.matches("#cell, select");
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Escape") this.pick({});
    else if (isTyping) return;
    else if (event.key === "ArrowLeft" || event.key === "ArrowRight") this.step(event.key === "ArrowLeft" ? -1 : 1);
    else if (event.key === " " && !event.target.matches("button")) this.toggle();
    else return;
    event.preventDefault();
  }

  // About twenty seconds of a live feed, or two minutes where trails are drawn.
  // It changes only when far off, so that the axis does not breathe.
  spanDwells() {
    const span = byId("span").value, { frame } = this;
    if (span !== "auto") return span === "all" ? null : Number(span);
    if (!frame || this.isSaved || frame.health.state === "ended") return null;
    const wanted = Math.max(300, Math.round((frame.plan ? 120 : 20) * frame.health.dwells_per_s));
    if (!this.isPaused && frame.health.state === "live" && Math.abs(Math.log2(wanted / this.automaticSpan)) > 1) this.automaticSpan = wanted;
    return this.automaticSpan;
  }

  query() {
    if (this.playing) {
      const { pulse_rate_hz: rate, dwell, whole: [, last] } = this.frame, ms = performance.now();
      const pulse = this.playing.pulse + ((ms - this.playing.ms) / 1000) * byId("speed").value * (rate ?? DWELLS_PER_S * dwell);
      this.choice.pulse = Math.round(Math.min(pulse, last));
      this.playing = pulse < last ? { pulse, ms } : null;
    }
    return new URLSearchParams(Object.entries({ ...this.choice, span_dwells: this.spanDwells() }).filter(([, value]) => value !== null));
  }

  // Takes the frame that answers the present choice.
  follow(frame) {
    if (frame.run !== this.choice.run) this.forget();
    const { choice } = this;
    Object.assign(choice, { run: frame.run, step: null, pulse: choice.pulse === null ? null : frame.pulse });
    if (choice.stop_pulse !== null) choice.stop_pulse = frame.timeline.range[1];
    this.frame = frame;
  }

  show() {
    const { frame, choice } = this, { pulse, whole: [first, last], pulse_rate_hz: rate, runs } = frame;
    const time = (at) => (rate ? `${fixed(at / rate, last / rate < 100 ? 2 : 1)} s` : `pulse ${whole(at)}`);
    say("pause", this.isSaved ? (this.playing ? "Pause" : "Play") : this.isPaused ? "Resume" : "Pause");
    say("clock", pulse < last || this.isSaved ? `${time(pulse)} of ${rate ? time(last) : whole(last)}` : time(pulse));
    Object.assign(byId("time"), { min: first, max: last, value: pulse, ariaValueText: time(pulse) });
    Object.assign(byId("cell"), { max: frame.total_cells - 1, placeholder: frame.cell });
    const picked = choice.track === null ? choice.cell : choice.track;
    say("clear", `Clear ${choice.track === null ? "cell" : "track"} ${picked}`);
    for (const [id, shown] of [["clear", picked !== null], ["speed-choice", this.isSaved], ["cell-choice", frame.total_cells > 1], ["run-choice", runs.length > 1]]) byId(id).hidden = !shown;
    const names = runs.map(({ stream, reports }, index) => `${index + 1}. ${stream}, ${!this.isSaved && index === runs.length - 1 ? "latest" : plural(reports, "report")}`);
    const shape = JSON.stringify([names, runs.map(({ run }) => run)]);
    if (shape !== this.runsShown) byId("run").replaceChildren(...runs.map(({ run }, index) => Object.assign(element("option", names[index]), { value: run })));
    if (byId("run").value !== String(frame.run)) byId("run").value = frame.run;
    this.runsShown = shape;
  }

  // Remarks on the choice, for the top of the page.
  remarks() {
    const { frame, choice: { track } } = this, { picked, runs } = frame;
    return [
      track !== null && picked?.state === "ended" && `Track ${track} has ended.`,
      track !== null && !picked && `Track ${track} ${this.isHeld ? "has not begun at this time" : "has ended"}.`,
      this.isPaused && frame.run !== runs.at(-1).run && "This is an earlier run. Resume shows the latest.",
    ].filter(Boolean);
  }
}
