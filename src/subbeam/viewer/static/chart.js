// Axes and markers on a canvas.

import { RADIANS, bearing, clamp, fixed } from "./numbers.js";
import { theme } from "./theme.js";

// A context in CSS pixels, cleared, and sharp on any screen.
export function surface(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, scale = devicePixelRatio;
  const wanted = [Math.round(width * scale), Math.round(height * scale)];
  if (canvas.width !== wanted[0] || canvas.height !== wanted[1]) [canvas.width, canvas.height] = wanted;
  const pen = canvas.getContext("2d");
  pen.setTransform(scale, 0, 0, scale, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: `${theme.size}px system-ui, sans-serif`, textBaseline: "middle", lineJoin: "round" });
  return { pen, width, height };
}

export const widthOf = (pen, text) => pen.measureText(text).width;

// Text that would cross the canvas's edge is moved in. `backed` blanks the lines behind it.
export function write(pen, text, x, y, { align = "center", colour = theme.grey, backed = false } = {}) {
  const width = widthOf(pen, text), room = pen.canvas.width / devicePixelRatio, half = theme.size * 0.55;
  const left = Math.max(0, Math.min(x - width * { left: 0, center: 0.5, right: 1 }[align], room - width));
  const middle = clamp(y, half, pen.canvas.height / devicePixelRatio - half);
  if (backed) Object.assign(pen, { fillStyle: theme.panel }).fillRect(left - 2, middle - half, width + 4, 2 * half);
  Object.assign(pen, { fillStyle: colour, textAlign: "left" }).fillText(text, left, middle);
}

// Gives each label the first of its places that is still free. One that finds none is left out.
export class Labels {
  taken = [];

  constructor(pen, width, height) {
    Object.assign(this, { pen, width, height });
  }

  reserve(x, y, halfWidth, halfHeight = halfWidth) {
    this.taken.push([x, y, halfWidth, halfHeight]);
  }

  // `places` gives the centres to try, for a label of that half width.
  place(text, places, options) {
    const half = widthOf(this.pen, text) / 2 + 2, tall = theme.size * 0.55;
    const isFree = ([x, y]) =>
      x >= half && x <= this.width - half && y >= tall && y <= this.height - tall &&
      this.taken.every((other) => Math.abs(other[0] - x) >= other[2] + half || Math.abs(other[1] - y) >= other[3] + tall);
    const found = places(half).find(isFree);
    if (!found) return;
    this.reserve(...found, half, tall);
    write(this.pen, text, ...found, options);
  }
}

function trace(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

export function stroke(pen, points, colour, width = 1, dashes = []) {
  trace(pen, points);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

export function fill(pen, points, colour, opacity = 1) {
  trace(pen, points);
  Object.assign(pen, { fillStyle: colour, globalAlpha: opacity });
  pen.fill();
  pen.globalAlpha = 1;
}

// Many markers of one style, as one path.
export function mark(pen, points, style, size, opacity = 1) {
  const outlines = style.shape ? [[...style.shape, style.shape[0]]] : [[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]];
  pen.beginPath();
  for (const [x, y] of points) {
    for (const outline of outlines) outline.forEach(([dx, dy], index) => pen[index ? "lineTo" : "moveTo"](x + size * dx, y + size * dy));
  }
  Object.assign(pen, { fillStyle: style.hollow ? theme.panel : style.colour, strokeStyle: style.colour, lineWidth: 1.3, globalAlpha: opacity });
  if (style.shape) pen.fill();
  if (!style.shape || style.hollow) pen.stroke();
  pen.globalAlpha = 1;
}

// The point at a radius and a bearing from a centre, with north up.
export const polar = ([x, y], radius, bearingDeg) => [x + radius * Math.sin(bearingDeg * RADIANS), y - radius * Math.cos(bearingDeg * RADIANS)];

export function arc(centre, radius, fromDeg = 0, toDeg = 360) {
  return Array.from({ length: 91 }, (_, index) => polar(centre, radius, fromDeg + (index * (toDeg - fromDeg)) / 90));
}

// With those standard deviations along x and y, and that correlation.
export function ellipse([x, y], sigmaX, sigmaY, correlation) {
  const lag = Math.acos(clamp(correlation || 0, -1, 1));
  return Array.from({ length: 33 }, (_, index) => [x + sigmaX * Math.cos((index * Math.PI) / 16), y + sigmaY * Math.cos((index * Math.PI) / 16 - lag)]);
}

export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
}

const FORMATS = {
  plain: (value, decimals) => (Number(fixed(value, decimals)) || 0).toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }),
  degrees: (value, decimals) => `${fixed(value, decimals)}°`,
  compass: (value, decimals) => `${bearing(value, decimals)}°`,
};

// At most about `most` round values, each with its text.
export function ticks([low, high], most, kind = "plain", least = 0) {
  const rough = Math.max((high - low) / Math.max(most, 2.5), least);
  const step = kind !== "plain" && rough > 10 ? [15, 30, 45].find((each) => each >= rough) ?? 90 : roundStep(rough);
  const decimals = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 12), first = Math.ceil(low / step);
  const count = clamp(Math.floor(high / step) - first + 1, 0, 40) || 0;
  return Array.from({ length: count }, (_, index) => [(first + index) * step, FORMATS[kind]((first + index) * step, decimals)]);
}

export function extent(values, margin = 0) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low - margin, high + margin];
}

export class Chart {
  constructor(pen, box, xRange, yRange) {
    Object.assign(this, { pen, xRange, yRange }, box);
  }

  x(value) {
    return this.left + ((value - this.xRange[0]) / (this.xRange[1] - this.xRange[0])) * (this.right - this.left);
  }

  y(value) {
    return this.bottom - ((value - this.yRange[0]) / (this.yRange[1] - this.yRange[0])) * (this.bottom - this.top);
  }

  at(x, y) {
    return [this.x(x), this.y(y)];
  }

  valueAtX(pixel) {
    return this.xRange[0] + ((pixel - this.left) / (this.right - this.left)) * (this.xRange[1] - this.xRange[0]);
  }

  // Without an x label the x axis gets no numbers either, as when another chart lies below.
  axes(xLabel, yLabel, { xKind, yKind, leastYStep, xTicks } = {}) {
    const { pen, left, right, top, bottom } = this, { size } = theme;
    const longest = Math.max(...ticks(this.xRange, 6, xKind).map(([, text]) => widthOf(pen, text)), 2 * size);
    for (const [value, text] of xTicks ?? ticks(this.xRange, (right - left) / (longest + 1.5 * size), xKind)) {
      stroke(pen, [[this.x(value), top], [this.x(value), bottom]], `${theme.ink}14`);
      if (xLabel) write(pen, text, this.x(value), bottom + 0.9 * size);
    }
    for (const [value, text] of ticks(this.yRange, Math.max((bottom - top) / (2.2 * size), 3), yKind, leastYStep)) {
      stroke(pen, [[left, this.y(value)], [right, this.y(value)]], `${theme.ink}14`);
      write(pen, text, left - 4, this.y(value), { align: "right" });
    }
    stroke(pen, [[left, top], [left, bottom], [right, bottom]], theme.grey);
    if (xLabel) write(pen, xLabel, (left + right) / 2, bottom + 2.1 * size, { colour: theme.ink });
    pen.save();
    pen.translate(0.6 * size, (top + bottom) / 2);
    pen.rotate(-Math.PI / 2);
    Object.assign(pen, { fillStyle: theme.ink, textAlign: "center" }).fillText(yLabel, 0, 0, bottom - top + size);
    pen.restore();
  }

  clipped(draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(this.left, this.top, this.right - this.left, this.bottom - this.top);
    this.pen.clip();
    draw();
    this.pen.restore();
  }

  // A point beyond the axes is held at their edge, so that it does not vanish.
  held(x, y) {
    return [clamp(this.x(x), this.left, this.right), clamp(this.y(y), this.top, this.bottom)];
  }
}

// The room inside a chart's axes. `digits` is the longest number on its y axis.
export function box(width, height, right = 8, digits = 6) {
  return { left: (1.7 + 0.6 * digits) * theme.size, right: width - right, top: 6, bottom: height - 2.8 * theme.size };
}
