// Direction against time, in degrees.

import { Chart, box, extent, fill, mark, stroke, surface, widthOf, write } from "./chart.js";
import { RADIANS, SIGMAS, anglesDeg, clamp, turnName, wrapped } from "./numbers.js";
import { dot, styleOf, theme } from "./theme.js";

const MOST_NAMED = 20;

// A function from u, v and a heading to the values on the one or two axes. A level array's come as bearings already.
function inDegrees(frame) {
  if (frame.level) return (bearing) => [bearing];
  if (!frame.north) return (u, v) => anglesDeg(u, v, frame.tilt_deg);
  // The compass is cut opposite the latest target.
  const [, , lastU = 0, lastV = 0, , , , , lastHeading] = frame.timeline.rows.at(-1) ?? [];
  const cut = anglesDeg(lastU, lastV, frame.tilt_deg)[0] + (lastHeading ?? frame.heading_deg) - 180;
  return (u, v, heading) => {
    const [azimuth, elevation] = anglesDeg(u, v, frame.tilt_deg);
    return [frame.vertical ? azimuth : cut + wrapped(azimuth + (heading ?? frame.heading_deg) - cut), elevation];
  };
}

function byTrack(rows, convert) {
  const tracks = new Map();
  for (const [pulse, track, u, v, trackU, trackV, sigmaU, sigmaV, heading] of rows) {
    const smoothed = convert(trackU, trackV, heading);
    const moved = [convert(trackU - Math.sign(trackU || 1) * sigmaU, trackV, heading), convert(trackU, trackV - Math.sign(trackV || 1) * sigmaV, heading)];
    const sigma = smoothed.map((value, axis) => Math.hypot(...moved.map((each) => wrapped(each[axis] - value + 180) - 180)));
    if (!tracks.has(track)) tracks.set(track, []);
    tracks.get(track).push({ pulse, measured: convert(u, v, heading), smoothed, sigma });
  }
  return tracks;
}

// Tracks and truth set the range, unless most targets have no track. It moves in steps, so that noise does not shake it.
function directionRange(tracks, truth, axis, { level, array }) {
  let values = [...tracks].flatMap(([track, rows]) => (track === null ? [] : rows.map((row) => row.smoothed[axis])));
  const untracked = tracks.get(null) ?? [];
  if (untracked.length > values.length) values = values.concat(untracked.map((row) => row.measured[axis]));
  values = values.concat(truth.map((row) => row[1 + axis]));
  if (!values.length) return level ? [0, 360] : [-90, 90];
  const step = level ? 5 : (array?.beamwidth ?? 0.1) / 4 / RADIANS, [low, high] = extent(values, 1.3 * step);
  return [step * Math.floor(low / step), step * Math.ceil(high / step)];
}

// From the top down without overlap, and then back up from the bottom.
function nameTracks(chart, ends) {
  const pitch = 1.1 * theme.size, named = ends.sort((a, b) => a.y - b.y).slice(0, Math.floor((chart.bottom - chart.top) / pitch) + 1);
  named.forEach((end, index) => (end.y = Math.max(end.y, index ? named[index - 1].y + pitch : chart.top)));
  named.forEach(({ y, track }, index) => {
    const { sign, colour } = styleOf(track), at = Math.min(y, chart.bottom - (named.length - 1 - index) * pitch);
    write(chart.pen, sign, chart.right + 4, at, { align: "left", colour });
    write(chart.pen, String(track), chart.right + 4 + theme.size, at, { align: "left", colour: theme.ink });
  });
}

// A bearing that passes the end of its axis goes on at the other end.
function unbroken(rows, axis) {
  const runs = [];
  rows.forEach((row, index) => {
    if (!index || Math.abs(row.smoothed[axis] - rows[index - 1].smoothed[axis]) > 180) runs.push([]);
    runs.at(-1).push(row);
  });
  return runs;
}

function drawAxis(chart, frame, tracks, truth, axis, unit) {
  const { pen } = chart, { range, rows: all } = frame.timeline, ends = [];
  const size = all.length > 300 ? 1.5 : 2.3;
  for (const [track, rows] of tracks) {
    const style = styleOf(track);
    mark(pen, rows.map((row) => chart.held(row.pulse * unit, row.measured[axis])), style, track === null ? 2.5 : size, track === null ? 0.8 : 0.45);
    if (track === null) continue;
    for (const run of unbroken(rows, axis)) {
      const line = (sigmas) => run.map((row) => chart.at(row.pulse * unit, row.smoothed[axis] + sigmas * row.sigma[axis]));
      chart.clipped(() => {
        fill(pen, [...line(SIGMAS), ...line(-SIGMAS).reverse()], style.colour, 0.18);
        stroke(pen, line(0), style.colour, 1.6);
      });
    }
    const last = rows.at(-1), [x, y] = chart.held(last.pulse * unit, last.smoothed[axis]);
    if (range[1] - last.pulse <= 0.1 * (range[1] - range[0]) + frame.dwell) ends.push({ y, track });
    else if (tracks.size < MOST_NAMED) write(pen, String(track), x + 4, y, { align: "left", colour: theme.ink });
  }
  mark(pen, truth.map((row) => chart.held(row[0] * unit, row[1 + axis])), dot(theme.ink), 1.2);
  const x = chart.x(frame.pulse * unit);
  if (frame.pulse < range[1]) stroke(pen, [[x, chart.top], [x, chart.bottom]], theme.accent, 1.5);
  nameTracks(chart, ends);
}

// Returns a function that gives the pulse under a click.
export function drawTimeline(canvas, frame) {
  const { pen, width, height } = surface(canvas), { rows, range } = frame.timeline;
  const convert = inDegrees(frame), tracks = byTrack(rows, convert);
  const truth = frame.timeline.truth.map(([pulse, u, v]) => [pulse, ...convert(u, v)]);
  const unit = frame.pulse_rate_hz ? 1 / frame.pulse_rate_hz : 1;
  const times = [range[0] * unit, Math.max(range[1], range[0] + 10 * frame.dwell) * unit];
  const names = frame.vertical ? ["elevation"] : frame.planar && !frame.level ? [turnName(frame), "elevation"] : [turnName(frame)];
  const nameWidth = Math.max(...[...tracks.keys()].map((track) => widthOf(pen, String(track ?? ""))), 0);
  const room = box(width, height, nameWidth + theme.size + 6, 6), gap = theme.size, pitch = (room.bottom - room.top + gap) / names.length;
  const charts = names.map((name, axis) => {
    const part = { ...room, top: room.top + axis * pitch, bottom: room.top + (axis + 1) * pitch - gap };
    const chart = new Chart(pen, part, times, directionRange(tracks, truth, axis, frame));
    const label = frame.pulse_rate_hz ? "time in the run (s)" : "pulse";
    chart.axes(axis === names.length - 1 ? label : "", name, { yKind: name.endsWith("bearing") ? "compass" : "degrees" });
    drawAxis(chart, frame, tracks, truth, axis, unit);
    return chart;
  });
  return (x) => Math.round(clamp(charts[0].valueAtX(x) / unit + frame.dwell / 2, ...range));
}
