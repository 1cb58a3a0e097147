// Colouring a slice. reports/anatomy/overlays.py gives the PDF and the captures the same patterns.

const LESION_COLOUR = [40, 255, 100];
const LOSS_COLOUR = [215, 225, 255];
const WHITE = [255, 255, 255];
const INACTIVE_COLOUR = [60, 150, 150];
const UNCERTAIN_COLOUR = [230, 200, 80];
// The ends of the colours of an unthresholded map, above zero and below.
const WARM = [[224, 32, 0], [255, 240, 64]];
const COOL = [[24, 80, 255], [112, 240, 255]];
// The length of a stripe along a row, where tasks overlap.
const STRIPE_PIXELS = 14;

// A picture that remembers what it has cut, so that a slider costs only the marks that changed.
class Painter {
  constructor(canvas) {
    this.canvas = canvas;
    this.keys = {};
  }

  // Whether these values differ from those of the last call under this name.
  hasChanged(name, ...values) {
    const earlier = this.keys[name];
    this.keys[name] = JSON.stringify(values);
    return this.keys[name] !== earlier;
  }

  // A volume on the current plane, as `cutter` gives it. It is kept until the plane changes.
  cut(volume, cutter) {
    if (!this.cuts.has(volume)) this.cuts.set(volume, cutter(volume, this.plane, this.asVoxels));
    return this.cuts.get(volume);
  }

  // Mix a `share` of the colour into pixel number `p`.
  blend(p, colour, share) {
    const rgba = this.rgba;
    const at = 4 * p;
    rgba[at] += share * (colour[0] - rgba[at]);
    rgba[at + 1] += share * (colour[1] - rgba[at + 1]);
    rgba[at + 2] += share * (colour[2] - rgba[at + 2]);
  }

  // The windowed anatomy, hatched where some task has no data of high resolution.
  paintAnatomy({ image, level, width: windowWidth, tasks }) {
    const { width, height } = this.plane;
    const grey = this.cut(image, cutSmooth);
    const measured = new Uint8Array(grey.length).fill(MEASURED);
    for (const task of tasks) {
      const status = this.cut(task.status, cutNearest);
      for (let p = 0; p < measured.length; p++) measured[p] &= status[p];
    }
    const pixels = new Uint32Array(this.rgba.buffer);
    const black = level - windowWidth / 2;
    const gain = 256 / windowWidth;
    for (let y = 0, p = 0; y < height; y++) {
      for (let x = 0; x < width; x++, p++) {
        const shade = Math.min(Math.max((grey[p] - black) * gain, 0), 255);
        let brightness = 1;
        if (!measured[p]) brightness = (x + y) % 8 < 2 ? 0.4 : 0.8;
        pixels[p] = 0xff000000 | (((shade * brightness) | 0) * 0x010101); // An opaque grey.
      }
    }
  }

  // Weak values let the anatomy through.
  paintMap(map) {
    const values = this.cut(map, this.asVoxels ? cutNearest : cutSmooth);
    const colour = [0, 0, 0];
    for (let p = 0; p < values.length; p++) {
      if (!values[p]) continue;
      const share = Math.min((Math.abs(values[p]) * map.step) / map.limit, 1);
      const ends = values[p] > 0 ? WARM : COOL;
      for (let c = 0; c < 3; c++) colour[c] = ends[0][c] + share * (ends[1][c] - ends[0][c]);
      this.blend(p, colour, Math.min(2 * share, 0.85));
    }
  }

  // Tint a task's inactive and uncertain tissue.
  paintLabels(task) {
    const status = this.cut(task.status, cutNearest);
    for (let p = 0; p < status.length; p++) {
      if (!status[p]) continue;
      const colour = status[p] & INACTIVE ? INACTIVE_COLOUR : UNCERTAIN_COLOUR;
      this.blend(p, colour, 0.45);
    }
  }

  // Colour those pixels of a mask for whose column and row `inPattern` is true.
  fill(mask, colour, share, inPattern = () => true) {
    const width = this.plane.width;
    for (const p of this.cut(mask, cutMask).pixels) {
      if (inPattern(p % width, (p / width) | 0)) this.blend(p, colour, share);
    }
  }

  // Colour the pixels of a cut mask that lie within `thickness` pixels of its edge, and in the pattern.
  outline({ inside, pixels }, colour, thickness, inPattern = () => true) {
    const width = this.plane.width;
    const down = thickness * width;
    // Beyond the picture `inside` is undefined, so the picture's border is no edge.
    const isOutside = (p) => inside[p] === 0;
    for (const p of pixels) {
      const x = p % width;
      const isEdge = isOutside(p - down)
        || isOutside(p + down)
        || (x >= thickness && isOutside(p - thickness))
        || (x < width - thickness && isOutside(p + thickness));
      if (isEdge && inPattern(x, (p / width) | 0)) this.blend(p, colour, 1);
    }
  }

  // Where tasks overlap they take turns in stripes, within a white rim.
  paintActivated(tasks, fill) {
    const width = this.plane.width;
    const cuts = tasks.map((task) => this.cut(task.activated, cutMask));
    const count = new Uint8Array(width * this.plane.height);
    const turn = new Uint8Array(count.length);
    const shared = { inside: new Uint8Array(count.length), pixels: [] };
    for (const { pixels } of cuts) {
      for (const p of pixels) {
        if (++count[p] !== 2) continue;
        shared.inside[p] = 1;
        shared.pixels.push(p);
      }
    }
    cuts.forEach(({ pixels }, n) => {
      for (const p of pixels) {
        const stripe = (((p % width) + p / width) / STRIPE_PIXELS) | 0;
        if (stripe % count[p] === turn[p]++) this.blend(p, tasks[n].colour, fill);
      }
    });
    cuts.forEach((cut, n) => this.outline(cut, tasks[n].colour, 2));
    this.outline(shared, WHITE, 1);
  }

  // Possible activation is pale and possible deactivation dotted, each within a dotted outline.
  paintPossible(task, fill, negative) {
    const sparseDots = (x, y) => x % 6 < 1 && y % 6 < 2;
    const dottedLine = (x, y) => (x + y) % 4 < 2;
    this.fill(task.possibleOn, task.colour, fill / 2);
    if (negative) this.fill(task.possibleOff, task.colour, 0.7, sparseDots);
    const masks = negative ? [task.possibleOn, task.possibleOff] : [task.possibleOn];
    for (const mask of masks) this.outline(this.cut(mask, cutMask), task.colour, 1, dottedLine);
  }

  // The dots are shifted by the task's `position` in the list, so that those of two tasks both show.
  paintDeactivated(task, position) {
    const dots = (x, y) => (x + 2 * position) % 5 < 2 && y % 5 < 2;
    this.fill(task.deactivated, task.colour, 0.8, dots);
    this.outline(this.cut(task.deactivated, cutMask), task.colour, 1);
  }

  // All that lies over the anatomy and the map, from the bottom layer to the top.
  paintMarks({ tasks, fill, possible, negative, lesions }) {
    const dashedLine = (x, y) => ((x >> 2) + (y >> 2)) % 2;
    if (possible) {
      for (const task of tasks) this.paintPossible(task, fill, negative);
    }
    tasks.forEach((task, position) => {
      this.outline(this.cut(task.rejected, cutMask), WHITE, 2, dashedLine);
      if (negative) this.paintDeactivated(task, position);
    });
    this.paintActivated(tasks, fill);
    for (const lesion of lesions) this.outline(this.cut(lesion, cutMask), LESION_COLOUR, 2);
  }

  // `look` is what `Viewer.look` gives.
  paint(plane, look) {
    if (this.hasChanged("plane", plane, look.asVoxels)) {
      this.plane = plane;
      this.asVoxels = look.asVoxels;
      this.cuts = new WeakMap();
      this.keys = { plane: this.keys.plane };
      this.canvas.width = plane.width;
      this.canvas.height = plane.height;
    }
    const { image, level, width, tasks, map, labelled, loss } = look;
    const taskKeys = tasks.map((task) => task.key);
    if (this.hasChanged("base", image.digest, level, width, taskKeys, map?.digest, labelled?.key, Boolean(loss))) {
      this.base = new Uint8ClampedArray(4 * plane.width * plane.height);
      this.rgba = this.base;
      this.paintAnatomy(look);
      const mesh = (x, y) => x % 8 === 0 || y % 8 === 0;
      if (loss) this.fill(loss, LOSS_COLOUR, 1, mesh);
      if (map) this.paintMap(map);
      if (labelled) this.paintLabels(labelled);
    }
    this.rgba = this.base.slice();
    this.paintMarks(look);
    this.canvas.getContext("2d").putImageData(new ImageData(this.rgba, plane.width), 0, 0);
  }
}
