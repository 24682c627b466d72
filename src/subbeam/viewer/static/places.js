// The compass of a level array, and the jammers' bearings, which the plan view shows too.

import { arc, fill, mark, polar, stroke, surface, write } from "./chart.js";
import { SIGMAS, turnOf } from "./numbers.js";
import { styleOf, theme } from "./theme.js";

const BEAM_DEPTH_DB = 25;

function drawWedge(pen, centre, radius, bearingDeg, sigmaDeg, colour, dashes) {
  const half = Math.min(SIGMAS * (sigmaDeg ?? 0), 180);
  fill(pen, [centre, ...arc(centre, radius, bearingDeg - half, bearingDeg + half)], colour, 0.22);
  stroke(pen, [centre, polar(centre, radius, bearingDeg)], colour, dashes ? 1.3 : 2, dashes);
}

// Returns the name and the bearing of each that has one.
export function drawJammers(pen, centre, radius, frame) {
  return frame.jammers.flatMap((jammer, index) => {
    const bearingDeg = turnOf(jammer, frame);
    if (bearingDeg === null) return [];
    drawWedge(pen, centre, radius, bearingDeg, jammer.sigma_azimuth_deg, theme.alarm, [7, 4]);
    return [[`jammer ${index + 1}`, bearingDeg]];
  });
}

export function drawCompass(canvas, frame) {
  const { pen, width, height } = surface(canvas), { report, north } = frame;
  const centre = [width / 2, height / 2], radius = Math.max(10, Math.min(width / 2 - 2.6 * theme.size, height / 2 - 1.5 * theme.size));
  if (report?.beam) {
    const { power_db: powers, top_db: top } = report.beam;
    const outline = powers.map((power, bearing) => polar(centre, radius * Math.max(0, 1 + (power - top) / BEAM_DEPTH_DB), bearing));
    fill(pen, outline, theme.beam, 0.25);
    stroke(pen, [...outline, outline[0]], theme.grey);
  }
  stroke(pen, arc(centre, radius), theme.ink);
  for (let bearing = 0; bearing < 360; bearing += 10) {
    stroke(pen, [polar(centre, radius, bearing), polar(centre, radius - (bearing % 30 ? 3 : 7), bearing)], theme.ink);
    if (bearing % 30) continue;
    const name = north ? "NESW"[bearing / 90] : bearing ? undefined : "forward";
    const [x] = polar(centre, radius + 1.5 * theme.size, bearing), [, y] = polar(centre, radius + 0.9 * theme.size, bearing);
    if (north || radius > 8 * theme.size || ![30, 330].includes(bearing)) write(pen, name ?? `${bearing}°`, x, y, name ? { colour: theme.ink } : {});
  }
  for (const bearing of report?.true_bearings ?? []) stroke(pen, [centre, polar(centre, radius, bearing)], theme.ink, 1.3, [2, 3]);
  for (const [name, bearing] of drawJammers(pen, centre, radius, frame)) write(pen, name, ...polar(centre, 0.6 * radius, bearing), { colour: theme.alarm, backed: true });
  for (const { bearing_deg: bearing, sigma_bearing_deg: sigma, track } of report?.points ?? []) {
    drawWedge(pen, centre, radius, bearing, sigma, styleOf(track).colour);
    mark(pen, [polar(centre, radius - 12, bearing)], styleOf(track), 4);
  }
}
