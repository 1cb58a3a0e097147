// One of a viewer's three slices, and what the mouse, the keys and fingers do in it.

// A larger picture is drawn with fewer pixels than the screen has, to stay quick.
const MOST_PIXELS = 700000;
// The factor by which a key, a button or a notch of the wheel zooms.
const ZOOM_STEP = 1.4;
// How far Shift and an arrow key move the picture.
const KEY_PAN_PIXELS = 40;

class Pane {
  constructor(viewer, figure, axis) {
    this.viewer = viewer;
    this.figure = figure;
    this.axis = axis;
    this.canvas = figure.querySelector("canvas");
    this.painter = new Painter(this.canvas);
    this.slider = figure.querySelector(".slice");
    const { low, high } = viewer.scene;
    this.slider.min = Math.ceil(low[axis]);
    this.slider.max = Math.floor(high[axis]);
    this.slider.addEventListener("input", () => this.stepTo(Number(this.slider.value)));
    figure.querySelector(".enlarge").addEventListener("click", () => viewer.enlarge(axis));
    this.canvas.addEventListener("keydown", (event) => this.onKey(event));
    this.canvas.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
    this.followPointer();
    this.followTwoFingers();
  }

  // The plane that fills the picture. At a zoom of 1 it holds the whole scene.
  currentPlane() {
    const { scene: { low, high }, view } = this.viewer;
    const box = this.canvas.parentElement;
    const density = Math.min(1, Math.sqrt(MOST_PIXELS / (box.clientWidth * box.clientHeight)));
    const sizes = [box.clientWidth, box.clientHeight].map((size) => Math.max(Math.round(size * density), 1));
    const step = Math.max(...PLANE[this.axis].map((a, n) => (high[a] - low[a]) / sizes[n])) / view.zoom;
    return makePlane(this.axis, view.cursor[this.axis], view.centre, step, ...sizes, this.viewer.isMirrored());
  }

  // Where a point lies in the picture, as shares of its width and height.
  sharesOf(point, plane = this.currentPlane()) {
    const column = (point[plane.across] - plane.corner[plane.across]) / plane.right;
    const row = (plane.corner[plane.up] - point[plane.up]) / plane.step;
    return [(column + 0.5) / plane.width, (row + 0.5) / plane.height];
  }

  // The point of the scene that lies under a place on the screen.
  pointAt({ clientX, clientY }) {
    const plane = this.currentPlane();
    const box = this.canvas.getBoundingClientRect();
    const point = [...plane.corner];
    point[plane.across] += (((clientX - box.left) / box.width) * plane.width - 0.5) * plane.right;
    point[plane.up] -= (((clientY - box.top) / box.height) * plane.height - 0.5) * plane.step;
    return point;
  }

  draw(look) {
    const plane = this.currentPlane();
    const cursor = this.viewer.view.cursor;
    this.painter.paint(plane, look);
    const [left, top] = this.sharesOf(cursor, plane).map((share) => `${100 * share}%`);
    Object.assign(this.figure.querySelector(".crosshair").style, { left, top });
    this.slider.value = cursor[this.axis];
    const letter = this.viewer.scene.anatomical ? `${"xyz"[this.axis]} = ` : "";
    this.figure.querySelector("output").value = `: ${letter}${millimetres(cursor[this.axis])}`;
  }

  stepTo(position) {
    this.viewer.moveCursor(this.viewer.view.cursor.with(this.axis, position));
  }

  // Move the picture so that what lay under one place of the screen lies under another.
  drag(from, to) {
    const before = this.pointAt(from);
    const after = this.pointAt(to);
    this.viewer.pan(before.map((value, a) => value - after[a]));
  }

  // An arrow key moves the cursor by 1 mm, or else it `pans` the picture.
  onArrow(columns, rows, pans) {
    const [across, up] = PLANE[this.axis];
    const { cursor } = this.viewer.view;
    const shift = [0, 0, 0];
    const length = pans ? KEY_PAN_PIXELS * this.currentPlane().step : 1;
    shift[across] = (this.viewer.isMirrored() ? -columns : columns) * length;
    shift[up] = -rows * length;
    if (pans) this.viewer.pan(shift);
    else this.viewer.moveCursor(cursor.map((value, a) => value + shift[a]));
  }

  onKey(event) {
    const viewer = this.viewer;
    const position = viewer.view.cursor[this.axis];
    const actionsByKey = {
      ArrowLeft: () => this.onArrow(-1, 0, event.shiftKey),
      ArrowRight: () => this.onArrow(1, 0, event.shiftKey),
      ArrowUp: () => this.onArrow(0, -1, event.shiftKey),
      ArrowDown: () => this.onArrow(0, 1, event.shiftKey),
      PageUp: () => this.stepTo(position + 1),
      PageDown: () => this.stepTo(position - 1),
      "+": () => viewer.zoomBy(ZOOM_STEP),
      "=": () => viewer.zoomBy(ZOOM_STEP),
      "-": () => viewer.zoomBy(1 / ZOOM_STEP),
      0: () => viewer.resetView(),
      Enter: () => viewer.enlarge(this.axis),
    };
    const action = actionsByKey[event.key];
    const isBrowserShortcut = event.ctrlKey || event.metaKey || event.altKey;
    if (!action || isBrowserShortcut) return;
    event.preventDefault();
    action();
  }

  // Until a slice has been chosen, the wheel scrolls the page past it.
  onWheel(event) {
    if (!event.ctrlKey && document.activeElement !== this.canvas) return;
    event.preventDefault();
    if (event.ctrlKey) {
      const notches = Math.max(-1, Math.min(1, -event.deltaY / 50));
      this.viewer.zoomBy(ZOOM_STEP ** notches, this.pointAt(event));
    } else {
      this.stepTo(this.viewer.view.cursor[this.axis] - Math.sign(event.deltaY));
    }
  }

  // A finger moves the cursor only by a tap, since a swipe is meant to scroll.
  followPointer() {
    const { canvas, viewer } = this;
    let last;
    let tool;
    const apply = (event) => {
      if (tool === "cursor" && event.pointerType !== "touch") viewer.moveCursor(this.pointAt(event));
      if (tool === "pan") this.drag(last, event);
      if (tool === "window") viewer.windowBy(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    };
    canvas.addEventListener("pointerdown", (event) => {
      const chosen = event.shiftKey ? "pan" : viewer.form.elements.tool.value;
      const toolsByButton = [chosen, "pan", "window"];
      tool = event.isPrimary ? toolsByButton[event.button] : undefined;
      last = event;
      if (event.button === 1) event.preventDefault();
      if (event.pointerType !== "touch") canvas.setPointerCapture(event.pointerId);
      apply(event);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (tool && event.buttons) apply(event);
    });
    canvas.addEventListener("pointercancel", () => (tool = undefined));
    canvas.addEventListener("click", (event) => {
      if (tool === "cursor" && last.pointerType === "touch") viewer.moveCursor(this.pointAt(event));
    });
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  }

  // Two fingers drag the picture by their midpoint, and zoom it by their distance.
  followTwoFingers() {
    let last;
    const follow = (event) => {
      if (event.touches.length !== 2) {
        last = undefined;
        return;
      }
      if (event.cancelable) event.preventDefault();
      const [a, b] = event.touches;
      const apart = Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
      const now = { clientX: (a.clientX + b.clientX) / 2, clientY: (a.clientY + b.clientY) / 2, apart };
      if (last) {
        this.drag(last, now);
        this.viewer.zoomBy(now.apart / last.apart, this.pointAt(now));
      }
      last = now;
    };
    for (const name of ["touchstart", "touchmove", "touchend", "touchcancel"]) {
      this.canvas.addEventListener(name, follow, { passive: false });
    }
  }
}
