// A view from above, in mm, with zoom and pan. Its owner paints on it.
import { round } from "./base.js";
import { INK, extent, prepare, stroke, ticks, write } from "./chart.js";

const ramp = (stops) => {
  const colours = stops.split(" ").map((hex) => [0, 2, 4].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const table = Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (colours.length - 1), index = Math.min(Math.floor(place), colours.length - 2);
    return `rgb(${colours[index].map((value, part) => Math.round(value + (colours[index + 1][part] - value) * (place - index)))})`;
  });
  return (share) => table[Math.round(255 * Math.min(Math.max(share, 0), 1))];
};
// After Matplotlib's viridis, twilight and inferno, as in the pictures of nfscan plot.
export const COLOURS = {
  amplitude: ramp("440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725"),
  phase: ramp("e2d9e2 95b5c7 6276ba 592a8f 2f1436 741e4f b25652 cca389 e2d9e2"),
  sources: ramp("000004 210c4a 57106e 8a226a bc3754 e45a31 f98e09 f9cb35 fcffa4"),
};

export const bounds = (places) => [0, 1].map((axis) => extent(places.map((place) => place[axis])));

// The size of a grid's cells, or of a mark for scattered points.
export function cellSize(places) {
  const distinct = [0, 1].map((axis) => [...new Set(places.map((place) => round(place[axis], 2)))].sort((a, b) => a - b));
  const gaps = distinct.map((values) => values.slice(1).map((value, index) => value - values[index]).sort((a, b) => a - b));
  const [dx, dy] = gaps.map((sorted) => sorted[(sorted.length - 1) >> 1]);
  if (distinct[0].length * distinct[1].length <= 40 * places.length) return [dx ?? dy ?? 1, dy ?? dx ?? 1];
  const side = Math.sqrt(distinct.reduce((area, values) => area * (values.at(-1) - values[0]), 1) / places.length);
  return [side, side];
}

export class MapView {
  // The owner has paint(view), and may have click, doubleClick, hover, and draws with drawn.
  constructor(canvas, owner, small = false) {
    Object.assign(this, { canvas, owner, small, box: [[-100, 100], [-100, 100]] });
    new ResizeObserver(() => this.draw()).observe(canvas);
    if (!small) this.listen();
  }

  fit(box) {
    Object.assign(this, { box, zoomed: false });
    this.draw();
  }

  toPixel([x, y]) {
    return [this.middle[0] + (x - this.centre[0]) * this.scale, this.middle[1] - (y - this.centre[1]) * this.scale];
  }

  toPlace([x, y]) {
    return [this.centre[0] + (x - this.middle[0]) / this.scale, this.centre[1] - (y - this.middle[1]) / this.scale];
  }

  listen() {
    const { canvas, owner } = this, placeOf = (event) => this.toPlace([event.offsetX, event.offsetY]);
    let drag = null;
    const shift = (by) => Object.assign(this, { zoomed: true, box: this.box.map((span, axis) => span.map((end) => end + by[axis])) });
    canvas.onpointerdown = (event) => {
      document.activeElement?.blur();
      canvas.setPointerCapture(event.pointerId);
      drag = { from: placeOf(event), pixel: [event.offsetX, event.offsetY], draws: event.button === 0 && owner.draws?.() };
    };
    canvas.onpointermove = (event) => {
      this.pointer = placeOf(event);
      if (drag && (drag.moved ||= Math.hypot(event.offsetX - drag.pixel[0], event.offsetY - drag.pixel[1]) > 4)) {
        if (drag.draws) this.band = bounds([drag.from, this.pointer]);
        else shift([0, 1].map((axis) => drag.from[axis] - this.pointer[axis]));
      }
      this.drawSoon();
    };
    canvas.onpointerup = (event) => {
      const band = this.band, clicked = drag && !drag.moved;
      drag = this.band = null;
      if (band) owner.drawn(band);
      else if (clicked) owner.click?.(placeOf(event));
      this.draw();
    };
    canvas.onpointerleave = () => {
      this.pointer = null;
      this.drawSoon();
    };
    canvas.ondblclick = (event) => owner.doubleClick?.(placeOf(event));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const at = placeOf(event), factor = Math.exp(Math.min(Math.max(event.deltaY / 500, -0.3), 0.3));
      if ((factor < 1 && this.scale > 2000) || (factor > 1 && this.scale < 0.02)) return;
      Object.assign(this, { zoomed: true, box: this.box.map((span, axis) => span.map((end) => at[axis] + (end - at[axis]) * factor)) });
      this.drawSoon();
    }, { passive: false });
  }

  drawSoon() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  draw() {
    if (!this.canvas.clientWidth) return;
    const { pen, width, height } = Object.assign(this, prepare(this.canvas));
    const empty = this.owner.empty?.(this);
    const [left, top, right, bottom] = this.small ? [6, 24, width - 54, height - 6] : [42, 6, width - (this.owner.hasScale ? 66 : 6), height - 22];
    const sizes = this.box.map(([low, high]) => Math.max(high - low, 1e-3)), margin = this.small ? 0 : 16;
    this.scale = Math.max(Math.min((right - left - margin) / sizes[0], (bottom - top - margin) / sizes[1]), 1e-6);
    this.centre = this.box.map(([low, high]) => (low + high) / 2);
    this.middle = [(left + right) / 2, (top + bottom) / 2];
    if (this.small) write(pen, this.owner.title(this), 9, 13, "left", INK);
    if (empty) {
      pen.font = `${this.small ? 12 : 14}px system-ui, sans-serif`;
      return write(pen, empty, width / 2, height / 2);
    }
    if (!this.small && !this.owner.bare?.()) {
      const [x0, y0] = this.toPlace([left, bottom]), [x1, y1] = this.toPlace([right, top]);
      for (const x of ticks(x0, x1, width / 55)) {
        const [at] = this.toPixel([x, 0]);
        stroke(pen, [[at, top], [at, bottom]], "#edf0f4");
        write(pen, x, at, bottom + 11);
      }
      for (const y of ticks(y0, y1, height / 55)) {
        const [, at] = this.toPixel([0, y]);
        stroke(pen, [[left, at], [right, at]], "#edf0f4");
        write(pen, y, left - 5, at, "right");
      }
      write(pen, this.owner.unit?.() ?? "mm", 6, bottom + 11, "left");
    }
    pen.save();
    pen.beginPath();
    pen.rect(left, top, right - left, bottom - top);
    pen.clip();
    const legend = this.owner.paint(this);
    if (this.band) this.rectangle(this.band, INK, "#0b66c322", [4, 3]);
    pen.restore();
    if (legend) this.colourBar(legend, right + 6, top + (this.small ? 4 : 24), bottom - 6);
    if (this.pointer && !this.owner.bare?.()) {
      this.tag(this.owner.hover?.(this.pointer) ?? this.pointer.map((value) => value.toFixed(1)).join(", "), [left + 4, top + 12]);
    }
  }

  colourBar({ colours, span: [low, high], unit }, x, top, bottom) {
    const { pen } = this;
    for (let y = top; y < bottom; y++) {
      pen.fillStyle = colours((bottom - y) / (bottom - top));
      pen.fillRect(x, y, 10, 1.5);
    }
    for (const value of unit === "deg" ? [-180, -90, 0, 90, 180] : ticks(low, high, this.small ? 4 : 7)) {
      write(pen, value, x + 14, bottom - ((value - low) / (high - low)) * (bottom - top), "left");
    }
    write(pen, unit, this.width - 9, 13, "right");
  }

  rectangle([[x0, x1], [y0, y1]], colour, inside, dash = []) {
    const corners = [[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]].map((place) => this.toPixel(place));
    stroke(this.pen, corners, colour, 1.5, dash);
    this.pen.fillStyle = inside ?? "#0000";
    this.pen.fill();
  }

  // `colourOf(index)` may give nothing, for a cell without a reading.
  cells(places, [dx, dy], colourOf, opacity) {
    const layer = (this.layer ??= document.createElement("canvas")), ratio = devicePixelRatio;
    Object.assign(layer, { width: this.canvas.width, height: this.canvas.height });
    const pen = layer.getContext("2d"), [width, height] = [dx, dy].map((size) => Math.ceil(size * this.scale * ratio) + 1);
    places.forEach(([x, y], index) => {
      const colour = colourOf(index), [left, top] = this.toPixel([x - dx / 2, y + dy / 2]);
      pen.fillStyle = colour ?? "#8a96a5";
      if (colour) pen.fillRect(Math.floor(left * ratio), Math.floor(top * ratio), width, height);
      else pen.fillRect(left * ratio + width / 2 - 1, top * ratio + height / 2 - 1, 2, 2);
    });
    this.pen.globalAlpha = opacity;
    this.pen.drawImage(layer, 0, 0, this.width, this.height);
    this.pen.globalAlpha = 1;
  }

  // Under a map it is grey, so that the map's colours keep their meaning.
  photo({ image, matrix }, grey = false) {
    const { pen } = this;
    pen.save();
    pen.translate(...this.toPixel([0, 0]));
    pen.scale(this.scale, -this.scale);
    pen.transform(...matrix);
    if (grey) pen.filter = "grayscale(1) brightness(1.25)";
    pen.drawImage(image, 0, 0);
    pen.restore();
  }

  tag(text, [x, y], colour = INK) {
    this.pen.fillStyle = "#ffffffe0";
    this.pen.fillRect(x, y - 8, this.pen.measureText(text).width + 8, 16);
    write(this.pen, text, x + 4, y + 1, "left", colour);
  }

  ring(place, label, colour = "#fff") {
    const { pen } = this, [x, y] = this.toPixel(place), radius = this.small ? 5 : 8;
    for (const [strokeStyle, lineWidth] of [["#000", 3.5], [colour, 2]]) {
      pen.beginPath();
      pen.arc(x, y, radius, 0, 7);
      Object.assign(pen, { strokeStyle, lineWidth }).stroke();
    }
    if (label && !this.small) this.tag(label, [x + 10, y - 12]);
  }

  cross(place, colour = "#e8590c") {
    const [x, y] = this.toPixel(place);
    for (const [shade, width] of [["#fff", 4], [colour, 2]]) {
      stroke(this.pen, [[x - 10, y], [x + 10, y]], shade, width);
      stroke(this.pen, [[x, y - 10], [x, y + 10]], shade, width);
    }
  }
}
