// Elements and charts. Text from a run goes only into text nodes and onto canvases, so it is never taken for markup.

const OWN = "#0b5cad", RIVAL = "#d9480f", GREY = "#8c959f", INK = "#1c2128", FAINT = "#e2e5e9";
const SHADES = { good: "#1a7f37", mua: "#d98a00", noise: "#6e7781" };
const PALETTE = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"];
const TOUCHING_PX = 4;  // dots that are closer than this hide each other

const find = selector => document.querySelector(selector);
const decimals = (value, digits) => value == null ? "–" : value.toFixed(digits);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const shownOf = (shown, all) => shown < all ? `${shown} of ${all} pass the filter` : "";
const largest = values => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
const extent = values => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
const padded = ([low, high], least) => { const pad = Math.max(0.04 * (high - low), least); return [low - pad, high + pad]; };

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(child => child != null));
  return made;
}

/** Nested arrays of numbers, from what packing.py made. */
function unpack({ shape, low, step, bits, codes }) {
  const bytes = atob(codes);
  let at = 0;
  const next = () => {
    let code = 0;
    for (let shift = 0; shift < bits; shift += 8) code += bytes.charCodeAt(at++) * 2 ** shift;
    return low + step * code;
  };
  const build = depth => Array.from({ length: shape[depth] }, depth + 1 < shape.length ? () => build(depth + 1) : next);
  return build(0);
}

/** The largest of 1, 2, 5, 10, 20... that is at most this. */
function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return +(power * [5, 2, 1].find(factor => factor * power <= value * 1.0001)).toPrecision(1);
}

function ticksOf([low, high], count, least = 0) {
  const step = Math.max(roundDown(2 * (high - low) / count), least), first = Math.ceil(low / step);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, i) => +((first + i) * step).toPrecision(10)).map(value => [value, String(value)]);
}

/** At most so many of some names, each at its index. */
const namedTicks = (names, most) => names.map((name, i) => [i, String(name)]).filter(([i]) => i % Math.ceil(names.length / most) === 0);

function figureIn(parent, title, legend = [], className = "") {
  const keys = legend.map(([colour, text]) => element("span", {}, element("i", { style: `background: ${colour}` }), text));
  return parent.appendChild(element("figure", { className }, element("figcaption", {}, element("b", {}, title), ...keys)));
}

function absent(parent, title, reason, className) {
  figureIn(parent, title, [], className).append(element("p", { className: "quiet" }, reason));
}

/** A chart in ``parent``, which must be on the page. An axis is { range, label, ticks, whole }; it needs only a range. */
class Plot {
  constructor(parent, { title = "", legend, className, height = 170, x, y }) {
    const figure = figureIn(parent, title, legend, className), ratio = devicePixelRatio;
    const canvas = this.canvas = figure.appendChild(element("canvas", { style: `height: ${height}px` }));
    canvas.setAttribute("role", "img");
    canvas.setAttribute("aria-label", [title, y.label, x.label].filter(Boolean).join("; "));
    const width = figure.clientWidth;
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    const pen = this.pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
    [this.left, this.right, this.top, this.bottom] = [y.label ? 54 : 2, width - 14, 6, height - (x.label ? 32 : 2)];
    for (const axis of [x, y]) if (!(axis.range[1] > axis.range[0])) axis.range = [0, 1];
    const scale = ([low, high], from, to) => value => from + (value - low) / (high - low) * (to - from);
    [this.x, this.y] = [scale(x.range, this.left, this.right), scale(y.range, this.bottom, this.top)];
    this.drawAxes(x, y);
    pen.beginPath();
    pen.rect(this.left, this.top, this.right - this.left, this.bottom - this.top);
    pen.clip();
  }

  drawAxes(x, y) {
    const { pen, left, right, top, bottom } = this;
    pen.strokeStyle = FAINT;
    if (x.label || y.label) pen.strokeRect(left, top, right - left, bottom - top);
    if (x.label) {
      for (const [value, name] of x.ticks ?? ticksOf(x.range, (right - left) / 50, x.whole)) {
        this.text(name, this.x(value), bottom + 11, "center");
        pen.fillRect(this.x(value) - 0.5, bottom, 1, 3);
      }
      this.text(x.label, (left + right) / 2, bottom + 25, "center");
    }
    if (y.label) {
      for (const [value, name] of y.ticks ?? ticksOf(y.range, (bottom - top) / 30, y.whole)) {
        this.text(name.slice(-6), left - 5, this.y(value), "right");
        pen.fillRect(left - 3, this.y(value) - 0.5, 3, 1);
      }
      pen.save();
      pen.rotate(-Math.PI / 2);
      this.text(y.label, -(top + bottom) / 2, 7, "center");
      pen.restore();
    }
  }

  /** At a place in pixels. */
  text(words, left, top, textAlign = "left", fillStyle = INK) {
    Object.assign(this.pen, { textAlign, fillStyle }).fillText(words, left, top);
  }

  line(xs, ys, strokeStyle, lineWidth = 1, globalAlpha = 1) {
    const pen = Object.assign(this.pen, { strokeStyle, lineWidth, globalAlpha });
    pen.beginPath();
    ys.forEach((y, i) => pen.lineTo(this.x(xs[i]), this.y(y)));
    pen.stroke();
    pen.globalAlpha = 1;
  }

  /** ``colour`` may be a function of a point's index. */
  dots(xs, ys, colour, width = 2, height = width) {
    xs.forEach((x, i) => {
      if (!i || typeof colour === "function") this.pen.fillStyle = typeof colour === "function" ? colour(i) : colour;
      this.pen.fillRect(this.x(x) - width / 2, this.y(ys[i]) - height / 2, width, height);
    });
  }

  disc(x, y, radius, colour, isHollow = false) {
    const pen = Object.assign(this.pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 2 });
    pen.beginPath();
    pen.arc(this.x(x), this.y(y), radius, 0, 2 * Math.PI);
    isHollow ? pen.stroke() : pen.fill();
  }

  box(x0, x1, y0, y1, colour) {
    this.pen.fillStyle = colour;
    this.pen.fillRect(this.x(x0), this.y(y1), this.x(x1) - this.x(x0), this.y(y0) - this.y(y1));
  }

  /** Fills the chart with ``rows``, the first at the bottom. ``shade(value, row)`` gives red, green, blue and opacity. */
  image(rows, shade) {
    const picture = new ImageData(rows[0].length, rows.length), { width, height } = picture;
    rows.forEach((row, r) => row.forEach((value, c) => picture.data.set(shade(value, r), 4 * ((height - 1 - r) * width + c))));
    const sheet = element("canvas", { width, height });
    sheet.getContext("2d").putImageData(picture, 0, 0);
    this.pen.imageSmoothingEnabled = height > this.bottom - this.top;
    this.pen.drawImage(sheet, this.left, this.top, this.right - this.left, this.bottom - this.top);
  }

  /** ``describe(left, top)`` gives the words that are shown beside the pointer, for a place in pixels. */
  explains(describe) {
    const tip = find("#tip");
    this.canvas.onpointerleave = () => tip.hidden = true;
    this.canvas.onpointermove = ({ offsetX, offsetY, clientX, clientY }) => {
      tip.textContent = describe(offsetX, offsetY);
      tip.hidden = !tip.textContent;
      tip.style.left = `${Math.min(clientX + 12, document.documentElement.clientWidth - tip.offsetWidth)}px`;
      tip.style.top = `${clientY + 16}px`;
    };
  }

  /** The ids at the nearest of ``points``, the one that is drawn on top first. */
  idsAt(points, left, top) {
    const distance = ([x, y], left, top) => Math.hypot(x == null ? 0 : this.x(x) - left, this.y(y) - top);
    const nearest = points.reduce((best, point) => distance(point, left, top) <= distance(best, left, top) ? point : best);
    const [x, y, id] = nearest;
    if (x == null) return [id];
    const touching = points.filter(point => point !== nearest && distance(point, this.x(x), this.y(y)) < TOUCHING_PX);
    return [id, ...touching.map(([, , id]) => id).reverse()];
  }

  /** A click chooses the nearest of ``points``, which are [x, y, id]; and each further click the next at that place.
   * A point without an x is a whole row. */
  chooses(points) {
    if (!points.length) return;
    this.canvas.style.cursor = "pointer";
    this.canvas.onclick = ({ offsetX, offsetY }) => {
      const ids = this.idsAt(points, offsetX, offsetY);
      choose(ids[(ids.indexOf(chosenUnit()?.unit_id) + 1) % ids.length]);
    };
    this.explains((left, top) => {
      const ids = this.idsAt(points, left, top);
      return ids.length > 1 ? `units ${ids.join(", ")}: click again for the next` : `unit ${ids[0]}`;
    });
  }
}

for (const kind of ["scroll", "pointerover"]) addEventListener(kind, () => find("#tip").hidden = true);
