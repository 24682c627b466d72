// Asks the server for one frame at a time, so that the page's work does not grow with the rate of reports.

import { UNTRACKED, numberedStyle } from "./chart.js";
import { drawBeam, drawTest } from "./dwell.js";
import { drawChannels, drawMap, drawTimeline } from "./overview.js";
import { drawCompass, drawPlan } from "./places.js";
import { byId, describe, say, showHealth } from "./words.js";

const FRAME_MS = 100;
const IDLE_MS = 1000;
const TIMEOUT_MS = 5000;
const MOST_STYLES = 500;

const choice = { cell: null, track: null, pulse: null, stop_pulse: null };
const styles = new Map();
let frame = null; // the one on the screen
let changed = true; // the user asked for something that is not on the screen yet
let automaticSpan = 300;
let stylesGiven = 0;
let mapExtent = {};
let planView = {};
let plan = null;
let pulseAt = null;
let cellAt = null;
let wake = () => {};

const isPaused = () => choice.stop_pulse !== null;

function styleOf(track) {
  if (track === null) return UNTRACKED;
  if (!styles.has(track)) {
    if (styles.size > MOST_STYLES) styles.delete(styles.keys().next().value);
    styles.set(track, numberedStyle(stylesGiven++, frame.colours));
  }
  return styles.get(track);
}

function draw() {
  if (!frame) return;
  const { receiver } = frame.health;
  const parts = { "many-cells": frame.map, planar: frame.planar && !frame.level, plan: frame.plan, receiver };
  for (const [name, shown] of Object.entries(parts)) document.querySelector("main").classList.toggle(name, Boolean(shown));
  for (const [id, shown] of Object.entries({ map: frame.map, plan: frame.plan, receiver })) byId(`${id}-panel`).hidden = !shown;
  byId("cell-choice").hidden = frame.total_cells === 1;
  byId("pause").hidden = frame.health.state === "saved";
  if (document.activeElement !== byId("cell")) byId("cell").value = frame.cell;
  byId("cell").max = frame.total_cells - 1;
  describe(frame, styleOf);
  (frame.level ? drawCompass : drawBeam)(byId("beam"), frame, styleOf);
  drawTest(byId("test"), frame.report);
  pulseAt = drawTimeline(byId("timeline"), frame, styleOf);
  cellAt = frame.map && drawMap(byId("map"), frame, mapExtent);
  plan = frame.plan && drawPlan(byId("plan"), frame, planView, styleOf);
  if (receiver) drawChannels(byId("channels"), receiver.by_channel);
}

function showState(state, text) {
  const held = isPaused() && state === "live";
  byId("state").dataset.state = held ? "paused" : state;
  say("state", held ? "Paused" : text);
  document.body.classList.toggle("old", !isPaused() && (state === "stale" || state === "lost"));
}

// About twenty seconds of a live feed, or two minutes where trails are drawn.
// It changes only when far off, so that the axis does not breathe.
function spanDwells() {
  const span = byId("span").value;
  if (span !== "auto") return span === "all" ? null : Number(span);
  if (frame?.health.state === "saved") return null;
  const wanted = Math.max(300, Math.round((frame?.plan ? 120 : 20) * (frame?.health.dwells_per_s ?? 0)));
  const steady = isPaused() || frame?.health.state !== "live";
  if (!steady && Math.abs(Math.log2(wanted / automaticSpan)) > 1) automaticSpan = wanted;
  return automaticSpan;
}

function accept(next, asked) {
  if (!isPaused() || asked) {
    if (next.stream !== frame?.stream) [mapExtent, planView] = [{}, {}];
    if (next.stream !== frame?.stream || (next.cell !== frame.cell && !next.plan)) {
      styles.clear();
      stylesGiven = 0;
    }
    frame = next;
  }
  showHealth({ health: next.health, report: frame.report });
  if (frame === next) draw();
  showState(next.health.state, next.health.state_text);
}

async function fetchFrame() {
  const query = Object.entries({ ...choice, span_dwells: spanDwells() }).filter(([, value]) => value !== null);
  try {
    const answer = await fetch(`frame?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return answer.ok ? await answer.json() : null;
  } catch {
    return null;
  }
}

async function follow() {
  for (;;) {
    const started = performance.now(), asked = changed;
    changed = false;
    const next = await fetchFrame();
    if (!next) showState("lost", "No answer from subbeam view. Reconnecting…");
    else if (!changed) {
      try {
        accept(next, asked);
      } catch (error) {
        reportError(error); // one frame that cannot be drawn must not stop the next
      }
    }
    if (!changed) {
      const lively = next?.health.state === "live" && !isPaused() && !document.hidden;
      const rest = Math.max(20, (lively ? FRAME_MS : IDLE_MS) - (performance.now() - started));
      await new Promise((resolve) => setTimeout((wake = resolve), rest));
    }
    changed ||= asked && !next;
  }
}

function choose(changes) {
  Object.assign(choice, changes);
  say("pause", isPaused() ? "Resume" : "Pause");
  changed = true;
  wake();
}

function lookAt(pulse) {
  const [start, stop] = frame.timeline.range;
  choose({ pulse: Math.min(Math.max(pulse, start), stop), stop_pulse: stop, ...(frame.track === null ? { cell: frame.cell } : { track: frame.track }) });
}

function togglePause() {
  if (!frame || byId("pause").hidden) return;
  if (isPaused()) choose({ pulse: null, stop_pulse: null });
  else choose({ stop_pulse: frame.timeline.range[1] });
}

byId("pause").addEventListener("click", togglePause);
byId("span").addEventListener("change", () => choose({}));
byId("cell").addEventListener("input", ({ target }) => {
  if (target.validity.valid) choose({ cell: target.value === "" ? null : target.valueAsNumber, track: null });
});
byId("timeline").addEventListener("click", (event) => pulseAt && lookAt(pulseAt(event.offsetX)));
byId("map").addEventListener("click", (event) => choose({ cell: cellAt?.(event.offsetX, event.offsetY) ?? choice.cell }));
byId("plan").addEventListener("click", (event) => plan && choose(plan.pick(event.offsetX, event.offsetY)));
byId("plan").addEventListener("wheel", (event) => {
  event.preventDefault();
  plan?.zoom(event.offsetX, event.offsetY, event.deltaY < 0 ? 0.7 : 1 / 0.7);
  draw();
});
document.addEventListener("keydown", (event) => {
  if (!frame || event.target.matches("input, select") || event.altKey || event.ctrlKey || event.metaKey) return;
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) lookAt((choice.pulse ?? frame.pulse) + step * frame.dwell);
  else if (event.key === " " && !event.target.matches("button")) togglePause();
  else return;
  event.preventDefault();
});
addEventListener("resize", draw);
follow();
