// The pictures of all cells, of a track's heights, and of the channels.

import { Chart, box, extent, fill, mark, stroke, surface, widthOf, write } from "./chart.js";
import { RADIANS, SIGMAS, anglesDeg, fixed, whole } from "./numbers.js";
import { dot, styleOf, theme } from "./theme.js";

// `seen` holds the lowest and highest values so far, so that the axes only ever widen. Returns the cell under a click.
export function drawMap(canvas, frame, seen) {
  const { pen, width, height } = surface(canvas);
  const ranged = frame.map.length > 0 && frame.map.every((row) => row[1] !== null);
  const degrees = (u, v) => (frame.level ? Math.atan2(u, v) / RADIANS : anglesDeg(u, v, frame.tilt_deg)[0]);
  const spots = frame.map.map(([cell, rangeM, u, tracked, v]) => ({ cell, angle: degrees(u, v), tracked, height: ranged ? rangeM : cell }));
  const steady = spots.some((spot) => spot.tracked) ? spots.filter((spot) => spot.tracked) : spots;
  seen.angles = extent([...steady.map((spot) => spot.angle), ...(seen.angles ?? [])].filter(Number.isFinite));
  if (ranged) seen.rangeM = extent([...spots.map((spot) => spot.height), ...(seen.rangeM ?? [])]);
  const heights = ranged ? seen.rangeM : [0, frame.total_cells - 1];
  const margin = Math.max(0.5, 0.04 * (heights[1] - heights[0]));
  const angles = Number.isFinite(seen.angles[0]) ? extent(seen.angles, Math.min(frame.array?.beamwidth ?? 0.1, 0.3) / RADIANS) : [-90, 90];
  const chart = new Chart(pen, box(width, height, 8, Math.max(whole(heights[1]).length, 4)), angles, extent(heights, margin));
  const chosen = ranged ? frame.report?.range_m : frame.cell;
  if (chosen != null) stroke(pen, [chart.held(-999, chosen), chart.held(999, chosen)], theme.picked, 9);
  chart.axes(frame.vertical ? "elevation" : "azimuth", ranged ? "range (m)" : "cell", { xKind: "degrees", leastYStep: ranged ? 0 : 1 });
  const places = (tracked) => spots.filter((spot) => spot.tracked === tracked).map((spot) => chart.held(spot.angle, spot.height));
  mark(pen, places(false), styleOf(null), 2.5);
  mark(pen, places(true), dot(theme.ink), spots.length > 300 ? 1.5 : 2.5);
  return (x, y) => {
    const distance = (spot) => Math.hypot((chart.x(spot.angle) - x) / 4, chart.y(spot.height) - y);
    return spots.reduce((best, spot) => (best && distance(best) <= distance(spot) ? best : spot), null)?.cell;
  };
}

// Each row is a range, the dwell's height, the track's with its sigma, an ordinary beam's, and the true one.
export function drawHeights(canvas, { heights: rows, track }) {
  const { pen, width, height } = surface(canvas), style = styleOf(track);
  // Single dwells scatter too widely to set the scale. What lies beyond it is held at the edge.
  const isPooled = rows.some((row) => row[2] !== null);
  const values = rows.flatMap(([, own, smoothed, , ordinary, truth]) => [isPooled ? smoothed : own, ordinary, truth]).filter((value) => value !== null).sort((a, b) => a - b);
  const [low, high] = extent([0, 1, ...[0.03, 0.97].map((share) => values[Math.floor(share * values.length)])]);
  const ranges = extent(rows.map(([range]) => range));
  const chart = new Chart(pen, box(width, height, 8, whole(high).length + 1), extent(ranges, 0.02 * ranges[1] + 1e-3), [low - 0.1 * (high - low), high + 0.4 * (high - low)]);
  chart.axes("range (m)", "height (m)");
  const marks = (column) => rows.filter((row) => row[column] !== null).map((row) => chart.held(row[0], row[column]));
  const line = (sigmas) => rows.filter((row) => row[2] !== null).map(([range, , smoothed, sigma]) => chart.at(range, smoothed + sigmas * sigma));
  fill(pen, [[chart.left, chart.y(0)], [chart.right, chart.y(0)], [chart.right, chart.bottom], [chart.left, chart.bottom]], theme.beam, 0.2);
  mark(pen, marks(4), styleOf(null), 2, 0.7);
  mark(pen, marks(1), style, 1.5, 0.4);
  chart.clipped(() => {
    fill(pen, [...line(SIGMAS), ...line(-SIGMAS).reverse()], style.colour, 0.2);
    stroke(pen, line(0), style.colour, 2);
  });
  mark(pen, marks(5), dot(theme.ink), 1.2);
}

// One row of bars for each quantity, one bar a channel. A dead channel is struck out.
export function drawChannels(canvas, { by_channel: rows, dead }) {
  const { pen, width, height } = surface(canvas), pitch = (height - 1.3 * theme.size) / rows.length;
  rows.forEach(([name, unit, values], row) => {
    const largest = Math.max(1, ...values.map(Math.abs));
    const room = { left: widthOf(pen, "noise ±88.8 dB "), right: width - 2, top: row * pitch + 2, bottom: (row + 1) * pitch - 2 };
    const chart = new Chart(pen, room, [-0.5, values.length - 0.5], [-largest, largest]), middle = chart.y(0);
    const bar = (channel, from, to) => [[-0.35, from], [-0.35, to], [0.35, to], [0.35, from]].map(([x, y]) => chart.at(channel + x, y));
    stroke(pen, [[room.left, middle], [room.right, middle]], theme.line);
    values.forEach((value, channel) => {
      const isDead = dead.includes(channel);
      if (isDead) fill(pen, bar(channel, -largest, largest), theme.alarm, 0.25);
      if (value === null) mark(pen, [chart.at(channel, 0)], { colour: isDead ? theme.alarm : theme.grey }, 2.5);
      else fill(pen, bar(channel, 0, value), theme.grey);
    });
    write(pen, `${name} ±${fixed(largest, largest < 10 ? 1 : 0)}${unit}`, 0, middle, { align: "left" });
    if (row < rows.length - 1) return;
    const every = Math.ceil((2.4 * theme.size * values.length) / (room.right - room.left));
    write(pen, "channel", 0, height, { align: "left" });
    for (let channel = 0; channel < values.length; channel += every) write(pen, String(channel), chart.x(channel), height);
  });
}
