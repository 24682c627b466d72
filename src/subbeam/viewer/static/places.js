// The pictures with north at the top: the plan view in metres, and the compass of a level array.

import { Chart, GREY, INK, UNTRACKED, box, extent, fill, mark, stroke, surface, write } from "./chart.js";

const SIGMAS = 2;
const BEAM_DEPTH_DB = 25;
const PICKED_PIXELS = 20;

function arc([x, y], radius, fromDeg = 0, toDeg = 360) {
  return Array.from({ length: 61 }, (_, index) => polar([x, y], radius, fromDeg + (index * (toDeg - fromDeg)) / 60));
}

function polar([x, y], radius, bearingDeg) {
  return [x + radius * Math.sin((bearingDeg * Math.PI) / 180), y - radius * Math.cos((bearingDeg * Math.PI) / 180)];
}

export function drawCompass(canvas, { report }, styleOf) {
  const { pen, width, height } = surface(canvas);
  const centre = [width / 2, height / 2], radius = Math.max(10, Math.min(width, height) / 2 - 18);
  if (report?.beam) {
    const { power_db: powers, top_db: top } = report.beam;
    const outline = powers.map((power, bearing) => polar(centre, radius * Math.max(0, 1 + (power - top) / BEAM_DEPTH_DB), bearing));
    fill(pen, outline, "#e2e8f0");
    stroke(pen, [...outline, outline[0]], GREY);
  }
  stroke(pen, arc(centre, radius), INK);
  for (let bearing = 0; bearing < 360; bearing += 10) {
    stroke(pen, [polar(centre, radius, bearing), polar(centre, radius - (bearing % 30 ? 3 : 7), bearing)], INK);
    const letter = bearing % 90 ? null : "NESW"[bearing / 90];
    if (bearing % 30 === 0) write(pen, letter ?? String(bearing), ...polar(centre, radius + (letter ? 10 : 14), bearing), letter ? { colour: INK, bold: true } : {});
  }
  for (const bearing of report?.true_bearings ?? []) stroke(pen, [centre, polar(centre, radius, bearing)], INK, 1.3, [2, 3]);
  for (const { bearing_deg: bearing, sigma_bearing_deg: sigma, track } of report?.points ?? []) {
    const style = styleOf(track), half = Math.min(SIGMAS * sigma, 180);
    fill(pen, [centre, ...arc(centre, radius, bearing - half, bearing + half)], style.colour, 0.25);
    stroke(pen, [centre, polar(centre, radius, bearing)], style.colour, 2);
    mark(pen, [polar(centre, radius - 12, bearing)], style, 4);
  }
}

// `view` holds the extent of the tracks so far, which only ever widens, and the user's zoom if there is one.
function planChart(pen, room, plan, view) {
  const places = plan.tracks.length ? plan.tracks.flatMap(({ trail }) => trail) : plan.untracked.map(([, x, y]) => [x, y]);
  const tracked = plan.tracks.length > 0;
  if (tracked && !view.tracked) view.seen = null;
  view.tracked ||= tracked;
  if (tracked === view.tracked || !view.seen) {
    view.seen = [0, 1].map((axis) => extent([0, ...places.map((place) => place[axis]), ...(view.seen?.[axis] ?? [])]));
  }
  const pixels = [room.right - room.left, room.bottom - room.top].map((length) => Math.max(length, 1));
  const needed = 1.15 * Math.max(1e-3, ...view.seen.map(([low, high], axis) => (high - low) / pixels[axis]));
  const { centre, metresPerPixel } = view.zoom ?? { centre: view.seen.map(([low, high]) => (low + high) / 2), metresPerPixel: needed };
  const ranges = centre.map((middle, axis) => extent([middle], (metresPerPixel * pixels[axis]) / 2));
  return Object.assign(new Chart(pen, room, ...ranges), { centre, metresPerPixel, needed });
}

function drawRangeRings(chart) {
  const farthest = Math.hypot(Math.max(...chart.xRange.map(Math.abs)), Math.max(...chart.yRange.map(Math.abs)));
  const power = 10 ** Math.floor(Math.log10(farthest / 4)), step = power * [1, 2, 5, 10].find((factor) => 6 * factor * power >= farthest);
  for (let range = step; range < farthest; range += step) {
    chart.pen.beginPath();
    chart.pen.arc(...chart.at(0, 0), range / chart.metresPerPixel, 0, 2 * Math.PI);
    Object.assign(chart.pen, { strokeStyle: "#cbd5e1", lineWidth: 1 });
    chart.pen.stroke();
  }
  mark(chart.pen, [chart.at(0, 0)], { colour: INK, shape: [[0, -1.2], [1, 0.8], [-1, 0.8]] }, 5);
}

// Each number takes the first free place about its track's head, and is left out if there is none.
function nameHeads(pen, heads) {
  const taken = heads.map(({ x, y }) => [x, y]);
  for (const { x, y, track, colour } of heads.toSorted((a, b) => a.x - b.x)) {
    const half = 4 * String(track).length, crowded = heads.some((other) => other.x > x && other.x < x + 40 && Math.abs(other.y - y) < 12);
    const places = [[13 + half, 0], [-13 - half, 0], [0, 18], [0, -18], [13 + half, 15], [-13 - half, 15]].slice(Number(crowded));
    const place = places.map(([dx, dy]) => [x + dx, y + dy]).find(([atX, atY]) => taken.every(([a, b]) => Math.abs(a - atX) > 7 + half || Math.abs(b - atY) > 11));
    if (!place) continue;
    taken.push(place);
    write(pen, String(track), ...place, { colour, bold: true });
  }
}

// Returns what a click picks, and how the wheel zooms.
export function drawPlan(canvas, frame, view, styleOf) {
  const { pen, width, height } = surface(canvas), { plan } = frame;
  const chart = planChart(pen, { ...box(width, height), left: 66 }, plan, view), spots = [], heads = [];
  chart.axes(plan.north_up ? "east (m)" : "right (m)", plan.north_up ? "north (m)" : "forward (m)", { labelGap: 58, ySpacing: 60 });
  chart.clipped(() => {
    drawRangeRings(chart);
    for (const { x_m: x, y_m: y } of frame.report?.points ?? []) if (x !== null) fill(pen, arc(chart.at(x, y), 11), "#ffd98a");
    mark(pen, plan.untracked.map(([, x, y]) => chart.at(x, y)), UNTRACKED, 2, 0.5);
    spots.push(...plan.untracked.map(([cell, x, y]) => ({ at: chart.at(x, y), choice: { cell, track: null } })));
    for (const { track, trail, current } of plan.tracks) {
      const style = styleOf(track), path = trail.map((place) => chart.at(...place)), [x, y] = path.at(-1);
      pen.globalAlpha = current ? 0.6 : 0.25;
      stroke(pen, path, style.colour, 1.2);
      mark(pen, path, style, 1.2, current ? 0.6 : 0.25);
      spots.push(...path.map((at) => ({ at, choice: { cell: null, track } })));
      if (!current) continue;
      mark(pen, [[x, y]], style, 4);
      heads.push({ x, y, track, colour: style.colour });
    }
    nameHeads(pen, heads);
  });
  return {
    pick(x, y) {
      const distance = ({ at }) => Math.hypot(at[0] - x, at[1] - y);
      const nearest = spots.reduce((best, spot) => (best && distance(best) <= distance(spot) ? best : spot), null);
      return nearest && distance(nearest) < PICKED_PIXELS ? nearest.choice : { cell: null, track: null };
    },
    zoom(x, y, factor) {
      const under = [chart.valueAtX(x), chart.valueAtY(y)], metresPerPixel = chart.metresPerPixel * factor;
      const centre = under.map((place, axis) => place + (chart.centre[axis] - place) * factor);
      if (metresPerPixel > chart.needed / 1000) view.zoom = metresPerPixel < chart.needed ? { centre, metresPerPixel } : null;
    },
  };
}
