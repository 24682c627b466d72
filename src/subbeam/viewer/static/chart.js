// Axes and markers on a canvas.

export const INK = "#111827";
export const GREY = "#6b7280";
const FONT = "12px system-ui, sans-serif";

// A context in CSS pixels, cleared, and sharp on any screen.
export function surface(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, scale = devicePixelRatio;
  const wanted = [Math.round(width * scale), Math.round(height * scale)];
  if (canvas.width !== wanted[0] || canvas.height !== wanted[1]) [canvas.width, canvas.height] = wanted;
  const pen = canvas.getContext("2d");
  pen.setTransform(scale, 0, 0, scale, 0, 0);
  pen.clearRect(0, 0, width, height);
  return { pen, width, height };
}

export function write(pen, text, x, y, { align = "center", colour = GREY, bold = false } = {}) {
  Object.assign(pen, { font: (bold ? "bold " : "") + FONT, fillStyle: colour, textAlign: align, textBaseline: "middle" });
  pen.fillText(text, x, y);
}

export function trace(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

export function stroke(pen, points, colour, width = 1, dashes = []) {
  trace(pen, points);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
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

function corners(count, turn, radius = 1.3) {
  return Array.from({ length: count }, (_, index) => {
    const angle = 2 * Math.PI * (index / count + turn);
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  });
}

const SHAPES = [["●", corners(10, 0, 1.1)], ["■", corners(4, 1 / 8)], ["◆", corners(4, 0)], ["▲", corners(3, 0)], ["▼", corners(3, 1 / 2)]];
export const UNTRACKED = { colour: GREY, sign: "×", shape: null };

export function numberedStyle(index, colours) {
  const [sign, shape] = SHAPES[index % SHAPES.length];
  return { colour: colours[index % colours.length], sign, shape };
}

// Many markers of one style, as one path.
export function mark(pen, points, style, size, opacity = 1) {
  pen.beginPath();
  for (const [x, y] of points) {
    const outlines = style.shape ? [style.shape] : [[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]];
    for (const outline of outlines) {
      outline.forEach(([dx, dy], index) => pen[index ? "lineTo" : "moveTo"](x + size * dx, y + size * dy));
    }
  }
  Object.assign(pen, { fillStyle: style.colour, strokeStyle: style.colour, lineWidth: 1.3, globalAlpha: opacity });
  if (style.shape) pen.fill();
  else pen.stroke();
  pen.globalAlpha = 1;
}

function ticks([low, high], most, least = 0) {
  const rough = Math.max((high - low) / Math.max(most, 2), least), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9)));
  const first = Math.ceil(low / step), count = Math.min(40, Math.floor(high / step) - first + 1) || 0;
  return Array.from({ length: count }, (_, index) => {
    const value = (first + index) * step + 0;
    return [value, value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals })];
  });
}

function bearingTicks([low, high], most) {
  const step = [1, 2, 5, 10, 15, 30, 45, 90].find((each) => each * most >= high - low) ?? 90, first = Math.ceil(low / step);
  const count = Math.min(40, Math.floor(high / step) - first + 1) || 0;
  return Array.from({ length: count }, (_, index) => (first + index) * step).map((value) => [value, `${((value % 360) + 360) % 360}°`]);
}

export function extent(values, margin = 0) {
  let low = Infinity, high = -Infinity;
  for (const value of values) [low, high] = [Math.min(low, value), Math.max(high, value)];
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

  valueAtY(pixel) {
    return this.yRange[0] + ((this.bottom - pixel) / (this.bottom - this.top)) * (this.yRange[1] - this.yRange[0]);
  }

  // Without an x label the x axis gets no numbers either, as when another chart lies below.
  axes(xLabel, yLabel, { leastXStep = 0, leastYStep = 0, xSpacing = 70, ySpacing = 26, labelGap = 50, compass = false } = {}) {
    const { pen, left, right, top, bottom } = this;
    for (const [value, text] of ticks(this.xRange, (right - left) / xSpacing, leastXStep)) {
      stroke(pen, [[this.x(value), top], [this.x(value), bottom]], "#0000000f");
      if (xLabel) write(pen, text, this.x(value), bottom + 11);
    }
    for (const [value, text] of (compass ? bearingTicks : ticks)(this.yRange, Math.max((bottom - top) / ySpacing, 3), leastYStep)) {
      stroke(pen, [[left, this.y(value)], [right, this.y(value)]], "#0000000f");
      write(pen, text, left - 5, this.y(value), { align: "right" });
    }
    stroke(pen, [[left, top], [left, bottom], [right, bottom]], GREY);
    if (xLabel) write(pen, xLabel, (left + right) / 2, bottom + 25, { colour: INK });
    pen.save();
    pen.translate(left - labelGap, (top + bottom) / 2);
    if (yLabel.length > 1) pen.rotate(-Math.PI / 2);
    write(pen, yLabel, 0, 0, { colour: INK });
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
    const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
    return [clamp(this.x(x), this.left, this.right), clamp(this.y(y), this.top, this.bottom)];
  }
}

export function box(width, height, right = 14) {
  return { left: 58, right: width - right, top: 8, bottom: height - 33 };
}
