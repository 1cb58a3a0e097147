// The embedded volumes, and their values on a plane. reports/pages/packed_volumes.py packs them.

// For each slicing axis, the axes that run across and upwards.
const PLANE = [[1, 2], [0, 2], [0, 1]];
// A smooth outline lies where the interpolated mask has this value. Just under a half, it has every
// marked voxel's centre and no other, and shows a lone voxel in every slice that cuts it.
const OUTLINE_LEVEL = 0.42;
// The typed array for each `type` of a packed volume.
const ARRAYS = { Uint8: Uint8Array, Int16: Int16Array, Uint32: Uint32Array, Float32: Float32Array };

// The bytes of each volume by its digest. They outlast a renewal of the page.
const buffers = new Map();

// The bytes of a text that holds gzip in base64.
async function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).arrayBuffer();
}

// Add the volumes that a page embeds to `buffers`.
async function unpackVolumesOf(page) {
  const packed = Object.entries(JSON.parse(page.getElementById("volumes").textContent));
  await Promise.all(packed.map(async ([digest, text]) => buffers.set(digest, await unpack(text))));
}

// A viewer's data, in which each volume has its values. `used` gets their digests.
function readScene(json, used) {
  return JSON.parse(json, (_, value) => {
    if (!value?.digest) return value;
    used.add(value.digest);
    return { ...value, data: new ARRAYS[value.type](buffers.get(value.digest)) };
  });
}

const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

// Apply an affine, given as the 12 numbers of its first three rows, to a point.
function transformed(affine, [x, y, z]) {
  return [0, 4, 8].map((row) => affine[row] * x + affine[row + 1] * y + affine[row + 2] * z + affine[row + 3]);
}

// The value of the voxel that holds a point, or 0 beyond the volume.
function valueAt(volume, point) {
  const [i, j, k] = transformed(volume.matrix, point).map(Math.round);
  const [ni, nj, nk] = volume.shape;
  const isInside = i >= 0 && j >= 0 && k >= 0 && i < ni && j < nj && k < nk;
  return isInside ? volume.data[(i * nj + j) * nk + k] : 0;
}

// The pixels of a slice through `position` on `axis`, around the point `centre`.
// `corner` is the centre of the top left pixel. Pixels are `right` mm apart along a row.
function makePlane(axis, position, centre, step, width, height, mirrored) {
  const [across, up] = PLANE[axis];
  const right = mirrored ? -step : step;
  const corner = [0, 0, 0];
  corner[axis] = position;
  corner[across] = centre[across] - (right * (width - 1)) / 2;
  corner[up] = centre[up] + (step * (height - 1)) / 2;
  return { corner, across, up, step, right, width, height };
}

// For each row of a plane, the pixels from `first` to before `end` that lie within a box of voxels.
// They start at the voxel `start`, and advance by `stride`.
function* rowsIn(volume, plane, low = [0, 0, 0], high = volume.shape.map((n) => n - 1)) {
  const affine = volume.matrix;
  const origin = transformed(affine, plane.corner);
  const margin = 1e-6;
  const stride = [0, 4, 8].map((row) => affine[row + plane.across] * plane.right);
  const down = [0, 4, 8].map((row) => -affine[row + plane.up] * plane.step);
  for (let y = 0; y < plane.height; y++) {
    const row = origin.map((value, a) => value + y * down[a]);
    let from = 0;
    let to = plane.width - 1;
    for (let a = 0; a < 3; a++) {
      const ends = [low[a] + margin, high[a] - margin].map((end) => (end - row[a]) / (stride[a] || 1e-30));
      from = Math.max(from, Math.ceil(Math.min(...ends)));
      to = Math.min(to, Math.floor(Math.max(...ends)));
    }
    if (from > to) continue;
    const start = row.map((value, a) => value + from * stride[a]);
    yield { first: y * plane.width + from, end: y * plane.width + to + 1, start, stride };
  }
}

// A volume's values on a plane, from the nearest voxel.
// In the loops over pixels, `x | 0` is the floor of x, and `(x + 0.5) | 0` the nearest integer.
function cutNearest(volume, plane) {
  const { data, shape: [, nj, nk] } = volume;
  const values = new data.constructor(plane.width * plane.height);
  for (let { first, end, start: [i, j, k], stride: [di, dj, dk] } of rowsIn(volume, plane)) {
    for (let p = first; p < end; p++, i += di, j += dj, k += dk) {
      values[p] = data[(((i + 0.5) | 0) * nj + ((j + 0.5) | 0)) * nk + ((k + 0.5) | 0)];
    }
  }
  return values;
}

// The trilinear value at a place within the volume.
function interpolate(data, nj, nk, i, j, k) {
  const i0 = i | 0;
  const j0 = j | 0;
  const k0 = k | 0;
  const fi = i - i0;
  const fj = j - j0;
  const fk = k - k0;
  // The index of the cell's corner at i0 or the next i, at j0 or the next j, and at k0.
  const at00 = (i0 * nj + j0) * nk + k0;
  const at01 = at00 + nk;
  const at10 = at00 + nj * nk;
  const at11 = at10 + nk;
  // Interpolate along k, then along j, then along i.
  const value00 = data[at00] + fk * (data[at00 + 1] - data[at00]);
  const value01 = data[at01] + fk * (data[at01 + 1] - data[at01]);
  const value10 = data[at10] + fk * (data[at10 + 1] - data[at10]);
  const value11 = data[at11] + fk * (data[at11 + 1] - data[at11]);
  const value0 = value00 + fj * (value01 - value00);
  const value1 = value10 + fj * (value11 - value10);
  return value0 + fi * (value1 - value0);
}

// A volume's values on a plane, interpolated.
function cutSmooth(volume, plane) {
  const { data, shape: [, nj, nk] } = volume;
  const values = new Float32Array(plane.width * plane.height);
  for (let { first, end, start: [i, j, k], stride: [di, dj, dk] } of rowsIn(volume, plane)) {
    for (let p = first; p < end; p++, i += di, j += dj, k += dk) {
      values[p] = interpolate(data, nj, nk, i, j, k);
    }
  }
  return values;
}

// The voxels of a volume whose values pass a test. Most slices miss most of them, so the mask
// knows its box, and which cells between eight voxels are `touched`.
function maskOf(volume, passes) {
  const { shape, matrix } = volume;
  const [, nj, nk] = shape;
  const low = [...shape];
  const high = [0, 0, 0];
  const data = new Uint8Array(volume.data.length);
  const touched = new Uint8Array(data.length);
  const cells = [0, 1, nk, nk + 1].flatMap((offset) => [offset, offset + nj * nk]);
  let count = 0;
  for (let v = 0; v < data.length; v++) {
    if (!volume.data[v] || !passes(volume.data[v], v)) continue;
    data[v] = 1;
    count++;
    for (const offset of cells) touched[v - offset] = 1;
    const voxel = [(v / (nj * nk)) | 0, ((v / nk) | 0) % nj, v % nk];
    for (let a = 0; a < 3; a++) {
      low[a] = Math.min(low[a], voxel[a] - 1);
      high[a] = Math.max(high[a], voxel[a] + 1);
    }
  }
  return { shape, matrix, data, touched, low, high, count };
}

// A mask on a plane: whether each pixel is `inside`, and the list of those `pixels`.
function cutMask(mask, plane, asVoxels) {
  const { data, touched, shape: [, nj, nk] } = mask;
  const pixels = [];
  const inside = new Uint8Array(mask.count ? plane.width * plane.height : 0);
  const rows = mask.count ? rowsIn(mask, plane, mask.low, mask.high) : [];
  for (let { first, end, start: [i, j, k], stride: [di, dj, dk] } of rows) {
    for (let p = first; p < end; p++, i += di, j += dj, k += dk) {
      if (!touched[((i | 0) * nj + (j | 0)) * nk + (k | 0)]) continue;
      inside[p] = asVoxels
        ? data[(((i + 0.5) | 0) * nj + ((j + 0.5) | 0)) * nk + ((k + 0.5) | 0)]
        : interpolate(data, nj, nk, i, j, k) >= OUTLINE_LEVEL;
      if (inside[p]) pixels.push(p);
    }
  }
  return { inside, pixels };
}
