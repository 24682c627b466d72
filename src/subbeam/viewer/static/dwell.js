// The pictures of one dwell: the ordinary beam with the resolved targets, and the sequential test.

import { Chart, GREY, INK, box, fill, mark, stroke, surface, write } from "./chart.js";

const SIGMAS = 2;
const SHADES = [[255, 255, 255], [248, 250, 252], [238, 242, 247], [226, 232, 240], [213, 221, 232], [198, 208, 222], [180, 192, 209]];

function beamwidthBar(chart, array) {
  if (!array) return;
  const left = chart.left + 10, right = left + chart.x(array.beamwidth) - chart.x(0), y = chart.top + 6;
  if (right > chart.right) return;
  stroke(chart.pen, [[left, y + 4], [left, y], [right, y], [right, y + 4]], INK);
  write(chart.pen, "beamwidth", left, y + 13, { align: "left" });
}

function drawHump({ pen, width, height }, frame, styleOf) {
  const { beam, points, truth, u_range: range } = frame.report;
  const top = beam ? beam.top_db : 5 * Math.ceil(Math.max(0, ...points.map((point) => point.snr_db)) / 5 + 1);
  const floor = Math.min(top - 25, ...points.map((point) => 10 * Math.floor((point.snr_db - 3) / 10)));
  const chart = new Chart(pen, box(width, height), range, [floor, top]);
  chart.clipped(() => {
    if (beam) {
      const step = (range[1] - range[0]) / (beam.power_db.length - 1);
      const outline = beam.power_db.map((power, index) => chart.at(range[0] + index * step, power));
      fill(pen, [chart.at(range[0], floor), ...outline, chart.at(range[1], floor)], "#e2e8f0");
      stroke(pen, outline, GREY, 1.5);
    }
    for (const [u] of truth) stroke(pen, [chart.at(u, floor), chart.at(u, top)], INK, 1.3, [2, 3]);
    for (const point of points) {
      const { colour } = styleOf(point.track), y = chart.y(point.snr_db);
      const ends = [-SIGMAS, SIGMAS].map((sigmas) => chart.x(point.u + sigmas * point.sigma_u));
      stroke(pen, [chart.at(point.u, floor), [chart.x(point.u), y]], colour, 2);
      stroke(pen, ends.map((x) => [x, y]), colour, 2);
      for (const x of ends) stroke(pen, [[x, y - 7], [x, y + 7]], colour, 1.5);
    }
  });
  chart.axes("u", "power over noise (dB)");
  for (const point of points) mark(pen, [chart.held(point.u, point.snr_db)], styleOf(point.track), 4);
  beamwidthBar(chart, frame.array);
}

// The levels are interpolated before they are cut into 3 dB bands, so that the bands have smooth edges.
function bands(beam, side) {
  const levels = Uint8Array.from(atob(beam.levels), (letter) => letter.charCodeAt(0));
  const image = new ImageData(side, side), scale = (beam.size - 1) / side;
  for (let row = 0; row < side; row++) {
    const v = (side - row - 0.5) * scale, below = Math.floor(v), up = v - below;
    for (let column = 0; column < side; column++) {
      const u = (column + 0.5) * scale, before = Math.floor(u), along = u - before, at = below * beam.size + before;
      const lower = levels[at] * (1 - along) + levels[at + 1] * along;
      const upper = levels[at + beam.size] * (1 - along) + levels[at + beam.size + 1] * along;
      const downDb = (1 - (lower * (1 - up) + upper * up) / 255) * beam.depth_db;
      const shade = SHADES[Math.max(0, SHADES.length - 1 - Math.floor(Math.max(downDb, 0) / 3))];
      const pixel = 4 * (row * side + column);
      for (let channel = 0; channel < 3; channel++) image.data[pixel + channel] = shade[channel];
      image.data[pixel + 3] = 255;
    }
  }
  return image;
}

function ellipse(chart, point) {
  const lag = Math.acos(Math.min(Math.max(point.correlation_uv, -1), 1));
  return Array.from({ length: 41 }, (_, index) => {
    const turn = (index * Math.PI) / 20;
    return chart.at(point.u + SIGMAS * point.sigma_u * Math.cos(turn), point.v + SIGMAS * point.sigma_v * Math.cos(turn - lag));
  });
}

function drawTargets(chart, { points, truth }, styleOf, size) {
  chart.clipped(() => {
    for (const [x, y] of truth.map(([u, v]) => chart.at(u, v))) {
      stroke(chart.pen, [[x - 7, y], [x + 7, y]], INK);
      stroke(chart.pen, [[x, y - 7], [x, y + 7]], INK);
    }
    for (const point of points) stroke(chart.pen, ellipse(chart, point), styleOf(point.track).colour, 1.5);
  });
  for (const point of points) mark(chart.pen, [chart.held(point.u, point.v)], styleOf(point.track), size);
}

// Ellipses are small beside a beam, so a close-up of the targets stands next to it.
function drawPlane({ pen, width, height }, { report, array }, styleOf) {
  const room = box(width, height), gap = 52, scale = devicePixelRatio;
  const side = Math.floor(Math.max(10, Math.min((room.right - room.left - gap) / 2, room.bottom - room.top)));
  const square = (left, ranges) => new Chart(pen, { left, right: left + side, top: room.top, bottom: room.top + side }, ...ranges);
  const whole = square(room.left, [report.u_range, report.v_range]);
  if (report.beam) pen.putImageData(bands(report.beam, Math.round(side * scale)), whole.left * scale, whole.top * scale);
  whole.axes("u", "v", { xSpacing: 50 });
  drawTargets(whole, report, styleOf, 2.5);
  beamwidthBar(whole, array);
  if (!report.close_up) return;
  const close = square(whole.right + gap, report.close_up), [[left, right], [low, high]] = report.close_up;
  const outline = [[left, low], [right, low], [right, high], [left, high], [left, low]];
  for (const chart of [whole, close]) stroke(pen, outline.map(([u, v]) => chart.held(u, v)), GREY, 1, [3, 3]);
  close.axes("u, close up", "", { xSpacing: 50 });
  drawTargets(close, report, styleOf, 2);
}

export function drawBeam(canvas, frame, styleOf) {
  const target = surface(canvas);
  if (frame.report) (frame.planar ? drawPlane : drawHump)(target, frame, styleOf);
}

function brief(value) {
  return Math.abs(value) >= 1e4 || (value !== 0 && Math.abs(value) < 0.01) ? value.toExponential(1) : String(Number(value.toPrecision(3)));
}

// Each bar is a statistic over its own threshold, on a log scale, so that all the thresholds share one line.
export function drawTest(canvas, report) {
  const { pen, width, height } = surface(canvas);
  const steps = report ? Math.min(report.statistics.length, report.thresholds.length) : 0;
  if (!steps) return;
  const chart = new Chart(pen, { left: 92, right: width - 122, top: 20, bottom: height - 2 }, [-1, 2], [0, 1]);
  const pitch = Math.min(26, (chart.bottom - chart.top) / steps), words = [];
  for (let step = 0; step < steps; step++) {
    const statistic = report.statistics[step], threshold = report.thresholds[step], passed = statistic > threshold;
    const decades = threshold > 0 && statistic > 0 ? Math.log10(statistic / threshold) : passed ? 2 : -1;
    const y = chart.top + (step + 0.5) * pitch, half = pitch * 0.3, end = Math.max(chart.held(decades, 0)[0], chart.left + 2);
    fill(pen, [[chart.left, y - half], [end, y - half], [end, y + half], [chart.left, y + half]], passed ? "#334155" : "#cbd5e1");
    const question = step ? `More than ${step}?` : "Any target?";
    const answer = passed ? `yes: ${brief(statistic)} > ${brief(threshold)}` : `no: ${brief(statistic)} ≤ ${brief(threshold)}`;
    write(pen, question, 0, y, { align: "left", colour: INK });
    write(pen, answer, chart.right + 6, y, { align: "left", colour: INK });
    words.push(`${question} ${answer}`);
  }
  stroke(pen, [[chart.x(0), chart.top - 2], [chart.x(0), chart.top + steps * pitch]], "#d55e00", 2);
  write(pen, "threshold", chart.x(0), chart.top - 9);
  write(pen, "×100", chart.x(2), chart.top - 9, { align: "right" });
  canvas.setAttribute("aria-label", words.join(". "));
}
