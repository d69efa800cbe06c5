// Line charts, and what every canvas needs.

export const INK = "#17222e", SOFT = "#586676", BLUE = "#0b66c3", ORANGE = "#d9730d";

export function prepare(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  return { pen, width, height };
}

export function write(pen, text, x, y, align = "center", colour = SOFT) {
  Object.assign(pen, { textAlign: align, textBaseline: "middle", fillStyle: colour });
  pen.fillText(text, x, y);
}

export function stroke(pen, points, colour, width = 1, dash = []) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

export function ticks(low, high, most) {
  const rough = (high - low) / Math.max(most, 1), decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough), found = [];
  for (let n = Math.ceil(low / step); n * step <= high && found.length < 99; n++) found.push(Number((n * step).toPrecision(12)));
  return found;
}

export function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}

export class Chart {
  constructor(canvas, onPick) {
    Object.assign(this, { canvas, content: { empty: "" } });
    new ResizeObserver(() => this.draw()).observe(canvas);
    canvas.onclick = (event) => this.content.lines && onPick?.(this.valueAt(event.offsetX), this.valueAt(10) - this.valueAt(0));
  }

  // {lines: [{x, y, colour, name, solid}], label, unit, depth, marks, dots}, or {empty: text}
  show(content) {
    this.content = content;
    this.draw();
  }

  draw() {
    const { pen, width, height } = prepare(this.canvas), { lines, label, unit, depth = 100, marks = [], dots = [] } = this.content;
    if (!lines) return write(pen, this.content.empty, width / 2, height / 2 - 8);
    let [x0, x1] = extent(lines.flatMap((line) => line.x)), [y0, y1] = extent(lines.flatMap((line) => line.y));
    if (y0 > y1) return;
    if (x0 === x1) [x0, x1] = [x0 * 0.9, x1 * 1.1];
    [y0, y1] = [Math.floor(Math.max(y0 - 1, y1 - depth) / 10) * 10, Math.ceil((y1 + 1) / 10) * 10];
    const left = 54, right = width - 28, top = 8, bottom = height - 22;
    const px = (x) => left + ((x - x0) / (x1 - x0)) * (right - left);
    const py = (y) => bottom - ((Math.max(y ?? y0, y0) - y0) / (y1 - y0)) * (bottom - top);
    this.valueAt = (pixel) => x0 + ((pixel - left) / (right - left)) * (x1 - x0);
    for (const x of ticks(x0, x1, width / 85)) {
      stroke(pen, [[px(x), top], [px(x), bottom]], "#e6eaef");
      write(pen, label(x), px(x), bottom + 11);
    }
    for (const y of ticks(y0, y1, height / 26)) {
      stroke(pen, [[left, py(y)], [right, py(y)]], "#e6eaef");
      write(pen, y, left - 5, py(y), "right");
    }
    pen.save();
    pen.translate(12, (top + bottom) / 2);
    pen.rotate(-Math.PI / 2);
    write(pen, unit, 0, 0);
    pen.restore();
    for (const x of marks) if (x >= x0 && x <= x1) stroke(pen, [[px(x), top], [px(x), bottom]], ORANGE, 1.5, [4, 3]);
    const dot = ([x, y], colour) => {
      pen.beginPath();
      pen.arc(x, y, 3.5, 0, 7);
      pen.fillStyle = colour;
      pen.fill();
    };
    lines.forEach(({ x, y, colour, name, solid }, number) => {
      const points = x.map((value, index) => [px(value), py(y[index])]);
      stroke(pen, points, colour, solid ? 1 : 1.4, solid ? [2, 3] : []);
      if (solid) for (let i = 1; i < x.length; i++) if (solid[i - 1] && solid[i]) stroke(pen, points.slice(i - 1, i + 1), colour, 2);
      if (x.length < 20) for (const point of points) dot(point, colour);
      if (name) write(pen, name, right - 3, top + 8 + 13 * number, "right", colour);
    });
    for (const [x, y] of dots) dot([px(x), py(y)], INK);
  }
}
