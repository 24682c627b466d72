// Asks the server for one frame at a time, so that the page's work does not grow with the rate of reports.

import { PlanView } from "./camera.js";
import { Controls } from "./controls.js";
import { drawBeam } from "./dwell.js";
import { showHealth, unheard } from "./health.js";
import { TrackList } from "./list.js";
import { clamp } from "./numbers.js";
import { drawHeights, drawMap } from "./overview.js";
import { drawCompass } from "./places.js";
import { byId, element, holdHeights, replace, say } from "./text.js";
import { forgetStyles, watchTheme } from "./theme.js";
import { drawTimeline } from "./timeline.js";
import { describe } from "./words.js";

const FRAME_MS = 100;
const IDLE_MS = 500;
const TIMEOUT_MS = 3000;
const SAVED_TIMEOUT_MS = 120000; // another run of a large file takes a while to read
const SERVER_SHARE = 0.025; // of a core, for making live frames

let changed = true; // the user asked for something that is not on the screen yet
let wake = () => {};
let latest = null; // the last answer's health, and when it came
let isGone = false; // the run in which the page is paused is no longer kept
let mapExtent = {};
let pulseAt = null;
let cellAt = null;

const controls = new Controls(() => {
  changed = true;
  wake();
});
const plan = new PlanView((pick) => controls.pick(pick));
const list = new TrackList((pick) => controls.pick(pick));

function drawPictures() {
  const { frame } = controls;
  if (!frame) return;
  (frame.level ? drawCompass : drawBeam)(byId("beam"), frame);
  pulseAt = drawTimeline(byId("timeline"), frame);
  cellAt = frame.map && drawMap(byId("map"), frame, mapExtent);
  if (frame.heights) drawHeights(byId("height"), frame);
  plan.show(frame, controls.choice.track);
}

function showText(isRoutine) {
  const { frame } = controls, panels = { plan: frame.plan, height: frame.heights, map: frame.map };
  for (const [name, shown] of Object.entries(panels)) byId(`${name}-panel`).hidden = !shown;
  byId("places").hidden = !Object.values(panels).some(Boolean);
  list.show(frame, controls.choice.track, isRoutine);
  describe(frame, controls.isHeld);
  controls.show();
}

function showState(isLost) {
  const health = latest && (isLost ? unheard(latest.health, (performance.now() - latest.ms) / 1000) : latest.health);
  const faults = health ? showHealth(health) : [];
  let [state, text] = [health?.state, health?.state_text];
  if (isLost) [state, text] = ["lost", `${state === "ended" ? "The stream has ended. " : ""}No answer from subbeam view. Reconnecting…`];
  else if (controls.isPaused) [state, text] = state === "live" ? ["paused", "Paused"] : [state, `Paused. ${text}`];
  else if (state === "live" && faults.length) [state, text] = ["trouble", "Live, with a problem"];
  byId("state").dataset.state = state;
  say("state", text);
  document.body.classList.toggle("old", !controls.isHeld && (state === "stale" || state === "lost"));
  const remarks = isGone ? ["This run is no longer kept. Resume shows the latest."] : controls.frame ? controls.remarks() : [];
  replace("alerts", [
    ...[...faults, controls.cellFault].filter(Boolean).map((fault) => element("li", fault, "trouble")),
    ...[...remarks, ...(health?.odd ?? []).map((odd) => `${odd}.`)].map((remark) => element("li", remark)),
  ]);
}

// A picture that is held is drawn again only when asked, since the viewer thins its past.
function accept(next, asked) {
  const before = controls.frame, hadNoPlaces = byId("places").hidden;
  latest = { health: next.health, ms: performance.now() };
  isGone = controls.isPaused && next.run !== controls.choice.run;
  if (isGone) return showState(false);
  const isStill = !asked && next.run === before?.run && (controls.isPaused || controls.isSaved) && next.pulse === before.pulse;
  if (next.run !== before?.run) {
    mapExtent = {};
    plan.reset();
    forgetStyles();
  }
  controls.follow(isStill ? { ...before, whole: next.whole, runs: next.runs } : next);
  if (isStill) controls.show();
  else showText(!asked && next.run === before?.run && next.health.state === "live");
  showState(false);
  holdHeights(next.run !== before?.run || byId("places").hidden !== hadNoPlaces);
  if (!isStill) drawPictures();
}

// Gives the frame and what it cost the server, or nothing.
async function fetchFrame() {
  try {
    const signal = AbortSignal.timeout(controls.isSaved ? SAVED_TIMEOUT_MS : TIMEOUT_MS);
    const answer = await fetch(`frame?${controls.query()}`, { signal });
    return answer.ok ? [await answer.json(), Number(answer.headers.get("Server-Timing")?.split("=")[1]) || 0] : [];
  } catch {
    return [];
  }
}

async function follow() {
  for (let asked = false; ; ) {
    const started = performance.now();
    asked ||= changed;
    changed = false;
    const [next, costMs] = await fetchFrame();
    try {
      if (!next) showState(true);
      else if (!changed) accept(next, asked);
    } catch (error) {
      reportError(error); // one frame that cannot be drawn must not stop the next
    }
    if (changed) continue;
    asked &&= !next;
    const isLive = next?.health.state === "live" && !controls.isPaused && !document.hidden;
    const period = controls.playing && next ? FRAME_MS / 2 : isLive ? clamp(costMs / SERVER_SHARE, FRAME_MS, IDLE_MS) : IDLE_MS;
    await new Promise((resolve) => setTimeout((wake = resolve), Math.max(20, period - (performance.now() - started))));
  }
}

byId("timeline").addEventListener("click", (event) => pulseAt && controls.lookAt(pulseAt(event.offsetX)));
byId("map").addEventListener("click", (event) => controls.pick({ cell: cellAt?.(event.offsetX, event.offsetY) }));
watchTheme(() => {
  holdHeights(true);
  controls.choose({});
});
const sizes = new ResizeObserver(drawPictures);
for (const picture of document.querySelectorAll("main .picture")) sizes.observe(picture);
follow();
