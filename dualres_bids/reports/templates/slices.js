"use strict";
// Cutting planes from the embedded volumes, and colouring them.

const MEASURED = 1, PREDICTED = 2, INACTIVE = 4, NEGATIVE = 8;
// For each slicing axis, the axes that run to the right and upwards.
const PLANE = [[1, 2], [0, 2], [0, 1]];

async function unpack(volume) {
  const text = atob(volume.data), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const buffer = await new Response(stream).arrayBuffer();
  volume.data = volume.float ? new Float32Array(buffer) : new Uint8Array(buffer);
}

// A grid of pixels, `step` mm apart, through `position` on `axis`.
function makePlane(fit, axis, position, step) {
  const [across, up] = PLANE[axis];
  const corner = [0, 0, 0];
  corner[axis] = position;
  corner[across] = fit.low[across];
  corner[up] = fit.high[up];
  const pixels = (a) => Math.ceil((fit.high[a] - fit.low[a]) / step);
  return { corner, across, up, step, width: pixels(across), height: pixels(up) };
}

// A volume's values on a plane: of the nearest voxel, or interpolated if `smooth`.
function cut(volume, plane, smooth) {
  const { matrix: m, data, shape: [ni, nj, nk] } = volume;
  const { corner: c, across, up, step, width, height } = plane;
  const rows = [0, 4, 8];
  const [oi, oj, ok] = rows.map((r) => m[r] * c[0] + m[r + 1] * c[1] + m[r + 2] * c[2] + m[r + 3]);
  const [ai, aj, ak] = rows.map((r) => m[r + across] * step);
  const [ui, uj, uk] = rows.map((r) => m[r + up] * step);
  const values = new Float32Array(width * height);
  for (let y = 0, p = 0; y < height; y++) {
    for (let x = 0; x < width; x++, p++) {
      const i = oi + x * ai - y * ui, j = oj + x * aj - y * uj, k = ok + x * ak - y * uk;
      if (i < -0.5 || j < -0.5 || k < -0.5 || i >= ni - 0.5 || j >= nj - 0.5 || k >= nk - 0.5) continue;
      if (!smooth || i < 0 || j < 0 || k < 0 || i >= ni - 1 || j >= nj - 1 || k >= nk - 1) {
        values[p] = data[(Math.round(i) * nj + Math.round(j)) * nk + Math.round(k)];
        continue;
      }
      const first = ((i | 0) * nj + (j | 0)) * nk + (k | 0), fi = i % 1, fj = j % 1, fk = k % 1;
      for (let n = 0; n < 8; n++) {
        const weight = (n & 4 ? fi : 1 - fi) * (n & 2 ? fj : 1 - fj) * (n & 1 ? fk : 1 - fk);
        values[p] += weight * data[first + (n & 4 ? nj * nk : 0) + (n & 2 ? nk : 0) + (n & 1)];
      }
    }
  }
  return values;
}

const level = (volume, grey) => volume.low + ((grey - 1) / 254) * (volume.high - volume.low);
const mix = (a, b, t) => [a[0] + (b[0] - a[0]) * t, a[1] + (b[1] - a[1]) * t, a[2] + (b[2] - a[2]) * t];

function onEdge(values, p, width, bit) {
  return values[p] & bit && !(values[p - 1] & values[p + 1] & values[p - width] & values[p + width] & bit);
}

function paint(canvas, plane, colourAt) {
  canvas.width = plane.width;
  canvas.height = plane.height;
  const context = canvas.getContext("2d"), image = context.createImageData(plane.width, plane.height);
  for (let p = 0; p < plane.width * plane.height; p++) {
    const colour = colourAt(p);
    image.data[4 * p] = colour[0];
    image.data[4 * p + 1] = colour[1];
    image.data[4 * p + 2] = colour[2];
    image.data[4 * p + 3] = 255;
  }
  context.putImageData(image, 0, 0);
  return context;
}

// The result on the anatomy.
function paintOverlay(canvas, fit, plane, threshold, mode) {
  const v = fit.volumes, width = plane.width;
  const grey = v.underlay ? cut(v.underlay, plane, true) : cut(v.fine, plane);
  const status = cut(v.status, plane), activation = cut(v.activation, plane), mean = cut(v.mean, plane);
  const lesion = v.lesion && cut(v.lesion, plane);
  return paint(canvas, plane, (p) => {
    const base = [grey[p], grey[p], grey[p]], state = status[p];
    if (lesion && onEdge(lesion, p, width, 1)) return [40, 255, 100];
    if (onEdge(status, p, width, PREDICTED)) return [255, 90, 255];
    if (!state) return mix(base, [0, 0, 0], ((p % width) + Math.floor(p / width)) % 6 < 2 ? 0.7 : 0.25);
    const marked = activation[p] >= threshold;
    if (mode === "labels") {
      if (marked && fit.clear) return state & NEGATIVE ? [40, 120, 255] : [240, 60, 20];
      return mix(base, state & INACTIVE ? [60, 150, 150] : [230, 200, 80], 0.55);
    }
    if (mode === "none" || !marked) return base;
    const strength = Math.min(Math.abs(level(v.mean, mean[p])) / fit.limit, 1) ** 1.5;
    if (state & NEGATIVE) return mix([24, 80, 255], [112, 240, 255], strength);
    return mix([224, 32, 0], [255, 240, 64], strength);
  });
}

// One input or posterior map.
function paintMap(canvas, fit, plane, name) {
  const grey = cut(fit.volumes[name], plane);
  const status = name === "standard" && cut(fit.volumes.status, plane);
  paint(canvas, plane, (p) => {
    if (status && onEdge(status, p, plane.width, MEASURED)) return [255, 170, 0];
    if (name === "sd" || !grey[p]) return [grey[p], grey[p], grey[p]];
    return mix([245, 245, 245], grey[p] < 128 ? [24, 80, 200] : [200, 30, 20], Math.abs(grey[p] - 128) / 127);
  });
}

const pixelSize = (box) => Math.max(...box.high.map((high, a) => high - box.low[a])) / 420;
const millimetres = (value) => String(Math.round(value)).replace("-", "−");

// Three planes through the cursor. `draw` paints one, and `caption` words its place.
function showPlanes(figures, box, cursor, step, draw, caption) {
  figures.forEach((figure, axis) => {
    const plane = makePlane(box, axis, cursor[axis], step);
    const context = draw(figure.querySelector("canvas"), plane);
    const x = (cursor[plane.across] - box.low[plane.across]) / step;
    const y = (box.high[plane.up] - cursor[plane.up]) / step;
    context.fillStyle = "rgba(255, 255, 255, 0.8)";
    for (const offset of [-22, 8]) {
      context.fillRect(x + offset, y, 14, 1);
      context.fillRect(x, y + offset, 1, 14);
    }
    figure.style.flex = `${plane.width} 1 0`;
    figure.querySelector("input").value = cursor[axis];
    figure.querySelector("output").value = caption(axis);
  });
}

// Move the cursor by the sliders and the pointer. An offset is in a canvas's own, unmirrored pixels.
function followPointer(figures, box, cursor, step, moved) {
  figures.forEach((figure, axis) => {
    const slider = figure.querySelector("input"), canvas = figure.querySelector("canvas");
    Object.assign(slider, { min: box.low[axis], max: box.high[axis] });
    slider.addEventListener("input", () => {
      cursor[axis] = Number(slider.value);
      moved();
    });
    const point = (event) => {
      if (!event.buttons) return;
      const [across, up] = PLANE[axis], scale = (step * canvas.width) / canvas.clientWidth;
      cursor[across] = box.low[across] + event.offsetX * scale;
      cursor[up] = box.high[up] - event.offsetY * scale;
      moved();
    };
    canvas.addEventListener("pointerdown", point);
    canvas.addEventListener("pointermove", point);
  });
}
