// The picture of one dwell on an upright array: the ordinary beam, with the resolved targets.

import { Chart, box, ellipse, fill, mark, stroke, surface, ticks, widthOf, write } from "./chart.js";
import { RADIANS, SIGMAS, clamp } from "./numbers.js";
import { styleOf, theme } from "./theme.js";

const SHADE_DB = 3;
const SHADES = 6;

function beamwidthBar(chart, array) {
  if (!array) return;
  const left = chart.left + 8, right = left + chart.x(array.beamwidth) - chart.x(0), y = chart.top + 4;
  if (Math.max(right, left + widthOf(chart.pen, "beamwidth")) > chart.right) return;
  stroke(chart.pen, [[left, y + 4], [left, y], [right, y], [right, y + 4]], theme.ink);
  write(chart.pen, "beamwidth", left, y + theme.size, { align: "left" });
}

// The axis is even in u, as the beam is, and is marked in degrees.
function degreeTicks(chart) {
  const range = chart.xRange.map((u) => Math.asin(clamp(u, -1, 1)) / RADIANS), gap = 3.5 * theme.size;
  let free = -Infinity;
  return ticks(range, (chart.right - chart.left) / gap, "degrees")
    .map(([degrees, text]) => [Math.sin(degrees * RADIANS), text])
    .filter(([u]) => chart.x(u) >= free && (free = chart.x(u) + 0.8 * gap));
}

function drawHump({ pen, width, height }, frame) {
  const { beam, points, truth, u_range: range } = frame.report;
  const top = beam ? beam.top_db : 5 * Math.ceil(Math.max(0, ...points.map((point) => point.snr_db)) / 5 + 1);
  const floor = Math.min(top - 25, ...points.map((point) => 10 * Math.floor((point.snr_db - 3) / 10)));
  const chart = new Chart(pen, box(width, height, 8, 3), range, [floor, top]);
  chart.axes(frame.vertical ? "elevation" : "azimuth", "power over noise (dB)", { xTicks: degreeTicks(chart) });
  chart.clipped(() => {
    if (beam) {
      const step = (range[1] - range[0]) / (beam.power_db.length - 1);
      const outline = beam.power_db.map((power, index) => chart.at(range[0] + index * step, power));
      fill(pen, [chart.at(range[0], floor), ...outline, chart.at(range[1], floor)], theme.beam, 0.25);
      stroke(pen, outline, theme.grey, 1.5);
    }
    for (const [u] of truth) stroke(pen, [chart.at(u, floor), chart.at(u, top)], theme.ink, 1.3, [2, 3]);
    for (const { u } of frame.jammers) if (u !== null) stroke(pen, [chart.at(u, floor), chart.at(u, top)], theme.alarm, 1.5, [7, 4]);
    for (const point of points) {
      const { colour } = styleOf(point.track), y = chart.y(point.snr_db);
      const ends = [-SIGMAS, SIGMAS].map((sigmas) => chart.x(point.u + sigmas * point.sigma_u));
      stroke(pen, [chart.at(point.u, floor), [chart.x(point.u), y]], colour, 2);
      stroke(pen, ends.map((x) => [x, y]), colour, 2);
      for (const x of ends) stroke(pen, [[x, y - 7], [x, y + 7]], colour, 1.5);
    }
  });
  for (const point of points) mark(pen, [chart.held(point.u, point.snr_db)], styleOf(point.track), 4);
  beamwidthBar(chart, frame.array);
}

// The levels are interpolated before they are cut into bands, so that the bands have smooth edges.
function bands(beam, side) {
  const levels = Uint8Array.from(atob(beam.levels), (letter) => letter.charCodeAt(0));
  const image = new ImageData(side, side), scale = (beam.size - 1) / side;
  const colour = [1, 3, 5].map((at) => parseInt(theme.beam.slice(at, at + 2), 16));
  for (let row = 0; row < side; row++) {
    const v = (side - row - 0.5) * scale, below = Math.floor(v), up = v - below;
    for (let column = 0; column < side; column++) {
      const u = (column + 0.5) * scale, before = Math.floor(u), along = u - before, at = below * beam.size + before;
      const lower = levels[at] * (1 - along) + levels[at + 1] * along;
      const upper = levels[at + beam.size] * (1 - along) + levels[at + beam.size + 1] * along;
      const downDb = (1 - (lower * (1 - up) + upper * up) / 255) * beam.depth_db, pixel = 4 * (row * side + column);
      for (let channel = 0; channel < 3; channel++) image.data[pixel + channel] = colour[channel];
      image.data[pixel + 3] = (140 / SHADES) * (SHADES - Math.floor(Math.max(downDb, 0) / SHADE_DB));
    }
  }
  return image;
}

function drawTargets(chart, { points, truth }, size) {
  chart.clipped(() => {
    for (const [x, y] of truth.map(([u, v]) => chart.at(u, v))) {
      stroke(chart.pen, [[x - 7, y], [x + 7, y]], theme.ink);
      stroke(chart.pen, [[x, y - 7], [x, y + 7]], theme.ink);
    }
    for (const point of points) {
      const outline = ellipse([point.u, point.v], SIGMAS * point.sigma_u, SIGMAS * point.sigma_v, point.correlation_uv);
      stroke(chart.pen, outline.map(([u, v]) => chart.at(u, v)), styleOf(point.track).colour, 1.5);
    }
  });
  for (const point of points) mark(chart.pen, [chart.held(point.u, point.v)], styleOf(point.track), size);
}

// Ellipses are small beside a beam, so a close-up of the targets stands next to it, or under it in a tall panel.
function drawPlane({ pen, width, height }, { report, array }) {
  const room = box(width, height, 8, 5), across = 4.2 * theme.size, down = 3.6 * theme.size, scale = devicePixelRatio;
  const wide = room.right - room.left, tall = room.bottom - room.top;
  const sides = [Math.min((wide - across) / 2, tall), Math.min(wide, (tall - down) / 2)], side = Math.floor(Math.max(10, ...sides));
  const square = (left, top, ranges) => new Chart(pen, { left, right: left + side, top, bottom: top + side }, ...ranges);
  const isStacked = sides[1] > sides[0], top = Math.round(room.top + (isStacked ? 0 : (tall - side) / 2));
  const whole = square(Math.round(room.left + (isStacked ? (wide - side) / 2 : 0)), top, [report.u_range, report.v_range]);
  if (report.beam) pen.putImageData(bands(report.beam, Math.round(side * scale)), whole.left * scale, whole.top * scale);
  whole.axes("u", "");
  write(pen, "v", whole.left - room.left + 0.6 * theme.size, top + side / 2, { colour: theme.ink });
  drawTargets(whole, report, 2.5);
  beamwidthBar(whole, array);
  if (!report.close_up) return;
  const close = isStacked ? square(whole.left, whole.bottom + down, report.close_up) : square(whole.right + across, top, report.close_up);
  const [[left, right], [low, high]] = report.close_up, outline = [[left, low], [right, low], [right, high], [left, high], [left, low]];
  for (const chart of [whole, close]) stroke(pen, outline.map(([u, v]) => chart.held(u, v)), theme.grey, 1, [3, 3]);
  close.axes("u, close up", "");
  drawTargets(close, report, 2);
}

export function drawBeam(canvas, frame) {
  const target = surface(canvas);
  if (frame.report) (frame.planar ? drawPlane : drawHump)(target, frame);
}
