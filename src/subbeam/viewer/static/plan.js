// Draws the plan view: range rings and bearing marks, trails, error ellipses, speed vectors and jammers.

import { Labels, arc, ellipse, extent, fill, mark, polar, stroke, surface, ticks } from "./chart.js";
import { shownTracks } from "./list.js";
import { RADIANS, SIGMAS, clamp, wrapped } from "./numbers.js";
import { drawJammers } from "./places.js";
import { styleOf, theme } from "./theme.js";

const LONGEST_VECTOR_PIXELS = 45;
const LEADS_S = [600, 300, 120, 60, 30, 10, 5, 2, 1, 0.5, 0.2, 0.1];

// The ranges, in pixels, and the bearings that the canvas covers as seen from the array at `origin`.
function inSight([x, y], width, height) {
  const corners = [[0, 0], [width, 0], [0, height], [width, height]].map(([left, top]) => [left - x, y - top]);
  const near = Math.hypot(clamp(x, 0, width) - x, clamp(y, 0, height) - y), far = Math.max(...corners.map((corner) => Math.hypot(...corner)));
  const middle = Math.atan2(width / 2 - x, y - height / 2) / RADIANS;
  const turns = corners.map((corner) => middle + wrapped(Math.atan2(...corner) / RADIANS - middle + 180) - 180);
  return { near, far, middle, bearings: near ? extent(turns) : [-179.9, 180] };
}

// Where a ray from the array leaves the canvas, less a margin, as a distance along it.
function reach([x, y], bearingDeg, width, height, marginX, marginY) {
  const east = Math.sin(bearingDeg * RADIANS), south = -Math.cos(bearingDeg * RADIANS);
  const room = (from, step, length, margin) => (Math.abs(step) < 1e-9 ? Infinity : ((step > 0 ? length - margin : margin) - from) / step);
  return Math.min(room(x, east, width, marginX), room(y, south, height, marginY));
}

// Returns a function that writes the grid's numbers, which give way to the tracks' own.
function drawGrid({ pen, width, height }, origin, metresPerPixel, frame, labels) {
  const { near, far, middle, bearings } = inSight(origin, width, height), unit = far * metresPerPixel > 3000 ? 1000 : 1;
  const rings = ticks([near, far].map((pixels) => (pixels * metresPerPixel) / unit), (far - near) / (6 * theme.size))
    .filter(([range]) => range > 0)
    .map(([range, text]) => [(range * unit) / metresPerPixel, `${text} ${unit > 1 ? "km" : "m"}`]);
  const spokes = ticks(bearings, near ? 6 : 13, frame.north || frame.level ? "compass" : "degrees");
  for (const [radius] of rings) stroke(pen, arc(origin, radius, ...(near ? bearings : [])), theme.line);
  for (const [bearing] of spokes) stroke(pen, [polar(origin, near, bearing), polar(origin, far, bearing)], theme.line, 1, [2, 4]);
  const jammers = drawJammers(pen, origin, far, frame);
  const atEdge = (bearing, tries) => (half) => {
    const length = reach(origin, bearing, width, height, half + 1, 0.7 * theme.size);
    return tries.map((back) => length - back * theme.size).filter((along) => along > 3 * theme.size).map((along) => polar(origin, along, bearing));
  };
  return () => {
    for (const [name, bearing] of jammers) labels.place(name, atEdge(bearing, [1.5, 3, 4.5, 6]), { colour: theme.alarm, backed: true });
    for (const [bearing, text] of spokes) {
      const name = wrapped(bearing) ? text : frame.north ? "N" : "forward";
      labels.place(name, atEdge(bearing, name === text ? [0] : [0, 3, 5]), { backed: true, colour: name === text ? theme.grey : theme.ink });
    }
    const turns = near ? [0.5, 0.3, 0.7].map((share) => bearings[0] + share * (bearings[1] - bearings[0])) : [0, -15, 15, -45, 45, 90].map((turn) => 30 * Math.round(middle / 30) + turn);
    for (const [radius, text] of rings) labels.place(text, () => turns.map((turn) => polar(origin, radius, turn)), { backed: true });
  };
}

function drawHead(pen, row, at, metresPerPixel, leadS) {
  const style = styleOf(row.track, row.state === "coasting"), [x, y] = at;
  if (row.state === "ended") return mark(pen, [at], style, 0.38 * theme.size, 0.3);
  if (row.spread_m2) {
    const [xx, xy, yy] = row.spread_m2, [wide, tall] = [xx, yy].map((variance) => (SIGMAS * Math.sqrt(variance)) / metresPerPixel);
    if (Math.max(wide, tall) > 4) {
      const outline = ellipse(at, wide, -tall, xy / Math.sqrt(xx * yy));
      fill(pen, outline, style.colour, 0.12);
      stroke(pen, outline, style.colour, 1, style.hollow ? [3, 3] : []);
    }
  }
  if (row.velocity_east_mps !== null && row.velocity_north_mps !== null) {
    const pixels = leadS / metresPerPixel;
    stroke(pen, [at, [x + row.velocity_east_mps * pixels, y - row.velocity_north_mps * pixels]], theme.ink, 1.3, style.hollow ? [3, 3] : []);
  }
  mark(pen, [at], style, 0.38 * theme.size);
}

// `camera` has the centre in metres, and the scale. Returns what can be picked, and the seconds that a vector stands for.
export function drawPlan(canvas, frame, camera, selected) {
  const target = surface(canvas), { pen, width, height } = target, { centre, metresPerPixel } = camera, labels = new Labels(pen, width, height);
  const at = (east, north) => [width / 2 + (east - centre[0]) / metresPerPixel, height / 2 - (north - centre[1]) / metresPerPixel];
  const nameGrid = drawGrid(target, at(0, 0), metresPerPixel, frame, labels);
  mark(pen, [at(0, 0)], { colour: theme.ink, shape: [[0, -1.2], [1, 0.8], [-1, 0.8]] }, 5);
  labels.reserve(...at(0, 0), 6);
  const untracked = frame.plan.untracked.map(([cell, east, north]) => ({ cell, places: [at(east, north)] }));
  mark(pen, untracked.map(({ places }) => places[0]), styleOf(null), 2, 0.45);
  const trails = frame.plan.tracks.map(({ track, trail, current }) => {
    const places = trail.map(([east, north]) => at(east, north));
    pen.globalAlpha = current || track === selected ? 0.7 : 0.35;
    stroke(pen, places, styleOf(track).colour, track === selected ? 2 : 1);
    return { track, places };
  });
  pen.globalAlpha = 1;
  const rows = shownTracks(frame, selected).filter((row) => row.x_m !== null && row.y_m !== null);
  const fastest = Math.max(0, ...rows.filter((row) => row.state !== "ended").map((row) => Math.hypot(row.velocity_east_mps, row.velocity_north_mps)));
  const leadS = LEADS_S.find((lead) => (fastest * lead) / metresPerPixel <= LONGEST_VECTOR_PIXELS) ?? LEADS_S.at(-1);
  const heads = rows.map((row) => ({ row, track: row.track, places: [at(row.x_m, row.y_m)] }))
    .filter(({ places: [[x, y]] }) => Math.abs(x - width / 2) < width && Math.abs(y - height / 2) < height)
    .sort((a, b) => (b.track === selected) - (a.track === selected));
  for (const { row, places: [place] } of heads) {
    if (row.track === selected) stroke(pen, arc(place, 0.95 * theme.size), theme.accent, 1.5);
    drawHead(pen, row, place, metresPerPixel, leadS);
    labels.reserve(...place, 0.45 * theme.size);
  }
  for (const { row, places: [[x, y]] } of heads) {
    const gap = (row.track === selected ? 1 : 0.55) * theme.size, step = 1.25 * theme.size;
    const around = (half) => [0, -step, step].flatMap((dy) => [[x + gap + half, y + dy], [x - gap - half, y + dy]]).concat([[x, y + step], [x, y - step]]);
    labels.place(row.count > 1 ? `${row.track} ×${row.count}` : String(row.track), around, { colour: row.state === "ended" ? theme.grey : theme.ink });
  }
  nameGrid();
  return { spots: [heads, trails, untracked], leadS: fastest ? leadS : null };
}
