// The pictures of many dwells, cells or channels. Those that can be clicked return what lies under a click.

import { Chart, INK, UNTRACKED, box, extent, fill, mark, numberedStyle, stroke, surface, write } from "./chart.js";

function byTrack(rows) {
  const tracks = new Map();
  for (const [pulse, track, u, v, trackU, trackV, sigmaU, sigmaV] of rows) {
    if (!tracks.has(track)) tracks.set(track, []);
    tracks.get(track).push({ pulse, measured: [u, v], smoothed: [trackU, trackV], sigma: [sigmaU, sigmaV] });
  }
  return tracks;
}

// Tracks and truth set the range, and it moves in steps, so that neither a ghost nor noise shakes the axis.
function directionRange(tracks, truth, axis, { level, array }) {
  let values = [...tracks].flatMap(([track, rows]) => (track === null ? [] : rows.map((row) => row.smoothed[axis])));
  if (!values.length) values = (tracks.get(null) ?? []).map((row) => row.measured[axis]);
  values = values.concat(truth.map((row) => row[1 + axis]));
  if (!values.length) return level ? [0, 360] : [-1, 1];
  const step = level ? 5 : (array?.beamwidth ?? 0.1) / 4, [low, high] = extent(values, 1.3 * step);
  return [step * Math.floor(low / step), step * Math.ceil(high / step)];
}

function nameTracks(chart, ends) {
  let free = chart.top - 6;
  for (const { y, track, style } of ends.sort((a, b) => a.y - b.y)) {
    free = Math.max(y, free + 13);
    write(chart.pen, style.sign, chart.right + 5, free, { align: "left", colour: style.colour });
    write(chart.pen, String(track), chart.right + 18, free, { align: "left", colour: INK });
  }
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

function drawAxis(chart, frame, tracks, axis, unit, styleOf) {
  const { pen } = chart, { truth, range, rows: all } = frame.timeline, ends = [];
  const size = all.length > 300 ? 1.5 : 2.3;
  for (const [track, rows] of tracks) {
    const style = styleOf(track);
    mark(pen, rows.map((row) => chart.held(row.pulse * unit, row.measured[axis])), style, track === null ? 2.5 : size, track === null ? 0.8 : 0.45);
    if (track === null) continue;
    for (const run of unbroken(rows, axis)) {
      const line = (sigmas) => run.map((row) => chart.at(row.pulse * unit, row.smoothed[axis] + sigmas * row.sigma[axis]));
      chart.clipped(() => {
        fill(pen, [...line(2), ...line(-2).reverse()], style.colour, 0.18);
        stroke(pen, line(0), style.colour, 1.6);
      });
    }
    const last = rows.at(-1), [x, y] = chart.held(last.pulse * unit, last.smoothed[axis]);
    if (range[1] - last.pulse <= 0.03 * (range[1] - range[0]) + frame.dwell) ends.push({ y, track, style });
    else if (tracks.size < 20) write(pen, String(track), x + 4, y, { align: "left", colour: INK });
  }
  mark(pen, truth.map((row) => chart.held(row[0] * unit, row[1 + axis])), numberedStyle(0, [INK]), 1.3);
  if (frame.pulse < range[1]) stroke(pen, [[chart.x(frame.pulse * unit), chart.top], [chart.x(frame.pulse * unit), chart.bottom]], INK);
  nameTracks(chart, ends);
}

export function drawTimeline(canvas, frame, styleOf) {
  const { pen, width, height } = surface(canvas);
  const { rows, truth, range } = frame.timeline, tracks = byTrack(rows);
  const unit = frame.pulse_rate_hz ? 1 / frame.pulse_rate_hz : 1;
  const times = [range[0] * unit, Math.max(range[1], range[0] + 10 * frame.dwell) * unit];
  const room = box(width, height, 62), names = frame.level ? ["bearing"] : frame.planar ? ["u", "v"] : ["u"], gap = 12;
  const pitch = (room.bottom - room.top + gap) / names.length;
  const charts = names.map((name, axis) => {
    const part = { ...room, top: room.top + axis * pitch, bottom: room.top + (axis + 1) * pitch - gap };
    const chart = new Chart(pen, part, times, directionRange(tracks, truth, axis, frame));
    const label = frame.pulse_rate_hz ? "time in the stream (s)" : "pulse";
    chart.axes(axis === names.length - 1 ? label : "", name, { xSpacing: 80, compass: frame.level });
    drawAxis(chart, frame, tracks, axis, unit, styleOf);
    return chart;
  });
  return (x) => Math.round(Math.min(Math.max(charts[0].valueAtX(x) / unit + frame.dwell / 2, range[0]), range[1]));
}

// `seen` holds the lowest and highest values so far, so that the axes only ever widen.
export function drawMap(canvas, frame, seen) {
  const { pen, width, height } = surface(canvas);
  const ranged = frame.map.length > 0 && frame.map.every((row) => row[1] !== null);
  const spots = frame.map.map(([cell, rangeM, u, tracked]) => ({ cell, u, tracked, height: ranged ? rangeM : cell }));
  const beamwidth = frame.array?.beamwidth ?? 0.1;
  const steady = spots.some((spot) => spot.tracked) ? spots.filter((spot) => spot.tracked) : spots;
  seen.u = extent([...steady.map((spot) => spot.u), ...(seen.u ?? [])].filter(Number.isFinite));
  if (ranged) seen.rangeM = extent([...spots.map((spot) => spot.height), ...(seen.rangeM ?? [])]);
  const heights = ranged ? seen.rangeM : [0, frame.total_cells - 1];
  const margin = Math.max(0.5, 0.04 * (heights[1] - heights[0]));
  const directions = Number.isFinite(seen.u[0]) ? extent(seen.u, beamwidth) : [-1, 1];
  const chart = new Chart(pen, box(width, height), directions, extent(heights, margin));
  const chosen = ranged ? frame.report?.range_m : frame.cell;
  if (chosen != null) stroke(pen, [chart.held(-9, chosen), chart.held(9, chosen)], "#ffd98a", 9);
  chart.axes("u", ranged ? "range (m)" : "cell", { leastYStep: ranged ? 0 : 1 });
  const places = (tracked) => spots.filter((spot) => spot.tracked === tracked).map((spot) => chart.held(spot.u, spot.height));
  mark(pen, places(false), UNTRACKED, 2.5);
  mark(pen, places(true), numberedStyle(0, ["#334155"]), spots.length > 300 ? 1.5 : 2.5);
  return (x, y) => {
    const distance = (spot) => Math.hypot((chart.x(spot.u) - x) / 4, chart.y(spot.height) - y);
    return spots.reduce((best, spot) => (best && distance(best) <= distance(spot) ? best : spot), null)?.cell;
  };
}

// One row of bars for each quantity, one bar a channel.
export function drawChannels(canvas, rows) {
  const { pen, width, height } = surface(canvas);
  const pitch = (height - 16) / rows.length;
  rows.forEach(([name, unit, values], row) => {
    const largest = Math.max(1, ...values.map(Math.abs)), room = { left: 92, right: width - 2, top: row * pitch + 2, bottom: (row + 1) * pitch - 2 };
    const chart = new Chart(pen, room, [-0.5, values.length - 0.5], [-largest, largest]), middle = chart.y(0);
    stroke(pen, [[room.left, middle], [room.right, middle]], "#cbd5e1");
    values.forEach((value, channel) => {
      if (value === null) mark(pen, [chart.at(channel, 0)], UNTRACKED, 2.5);
      else fill(pen, [[-0.35, 0], [-0.35, value], [0.35, value], [0.35, 0]].map(([x, y]) => chart.at(channel + x, y)), "#334155");
    });
    write(pen, `${name} ±${largest.toFixed(largest < 10 ? 1 : 0)}${unit}`, 0, middle, { align: "left" });
    if (row < rows.length - 1) return;
    write(pen, "channel 0", room.left, height - 7, { align: "left" });
    write(pen, String(values.length - 1), room.right, height - 7, { align: "right" });
  });
}
