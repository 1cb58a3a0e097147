// A scene's viewer: where it looks, what it shows, and its controls.

const MOST_ZOOM = 16;
// The width of each axial slice of the montage.
const MONTAGE_PIXELS = 260;

// A finger moves a slider as soon as it lands. If it then scrolls the page, that move is taken back.
function undoScrollsOnSliders(form) {
  let slider;
  let before;
  let isScroll = false;
  const early = { capture: true };
  form.addEventListener("pointerdown", ({ target }) => {
    slider = target.type === "range" ? target : undefined;
    before = slider?.value;
    isScroll = false;
  }, early);
  form.addEventListener("pointercancel", () => {
    if (!slider) return;
    slider.value = before;
    slider.dispatchEvent(new Event("input", { bubbles: true }));
    isScroll = true;
  }, early);
  for (const name of ["input", "change"]) {
    form.addEventListener(name, (event) => {
      if (!isScroll || event.target !== slider) return;
      slider.value = before;
      event.stopPropagation();
    }, early);
  }
  form.addEventListener("keydown", () => (isScroll = false), early);
}

class Viewer {
  // The `saver` gets a reader's choices: `commands` on a saved page, or a `BrowserReview`.
  // `earlier` is the viewer that this one replaces, if any.
  constructor(section, scene, saver, earlier) {
    this.section = section;
    this.scene = scene;
    this.saver = saver;
    this.form = section.querySelector("form");
    this.lesions = scene.lesions.map((volume) => maskOf(volume, Boolean));
    this.loss = scene.loss && maskOf(scene.loss, Boolean);
    this.view = earlier?.view ?? { cursor: [...scene.start], centre: this.middle(), zoom: 1, large: 2 };
    this.panes = this.all(".slices figure").map((figure, axis) => new Pane(this, figure, axis));
    this.montage = this.all(".montage canvas").map((canvas) => new Painter(canvas));
    this.all(".layers li").forEach((row, n) => this.startTask(scene.tasks[n], row));
    if (earlier) this.takeControlsOf(earlier);
    this.listen();
    this.draw();
    section.dataset.ready = "true";
  }

  one(selector) {
    return this.section.querySelector(selector);
  }

  all(selector) {
    return [...this.section.querySelectorAll(selector)];
  }

  middle() {
    return this.scene.low.map((low, a) => (low + this.scene.high[a]) / 2);
  }

  // The nearest point that lies within the scene.
  within(point) {
    return point.map((value, a) => clamp(value, this.scene.low[a], this.scene.high[a]));
  }

  isMirrored() {
    return this.scene.oriented && document.body.dataset.convention === "radiological";
  }

  shownTasks() {
    return this.scene.tasks.filter((task) => task.row.querySelector(".shown").checked);
  }

  // Set the controls as an earlier viewer had them.
  // A task that has become usable, or is no longer so, keeps its default switch.
  takeControlsOf(earlier) {
    for (const old of earlier.form.querySelectorAll("[name]")) {
      const control = this.form.querySelector(`#${old.id}`);
      if (!control) continue;
      if (["checkbox", "radio"].includes(control.type)) {
        control.checked = old.checked;
        continue;
      }
      const offersValue = !control.options || [...control.options].some((option) => option.value === old.value);
      if (offersValue) control.value = old.value;
    }
    for (const task of this.scene.tasks) {
      const old = earlier.scene.tasks.find(({ key, usable }) => key === task.key && usable === task.usable);
      if (old) task.row.querySelector(".shown").checked = earlier.shownTasks().includes(old);
    }
  }

  listen() {
    undoScrollsOnSliders(this.form);
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.form.addEventListener("input", ({ target }) => {
      const mapped = target.name === "map" && this.chosenMap().task;
      if (mapped) mapped.row.querySelector(".shown").checked = true;
      if (target.name || target.matches(".shown")) this.redraw();
    });
    this.one(".zoom-in").addEventListener("click", () => this.zoomBy(ZOOM_STEP));
    this.one(".zoom-out").addEventListener("click", () => this.zoomBy(1 / ZOOM_STEP));
    this.one(".whole").addEventListener("click", () => this.resetView());
    this.one(".point").addEventListener("change", () => this.goToTyped());
    this.one(".axial").addEventListener("toggle", () => this.redraw());
    this.resizing = new ResizeObserver(() => this.redraw());
    for (const pane of this.panes) this.resizing.observe(pane.canvas.parentElement);
  }

  // Connect a task to its row in the list of layers, and mark it by its saved rule.
  startTask(task, row) {
    const slider = row.querySelector(".penalty");
    task.row = row;
    slider.addEventListener("input", () => {
      this.setThreshold(task, Number(slider.value));
      this.saver.thresholdMoved(task, Number(slider.value));
    });
    slider.addEventListener("change", () => this.saver.thresholdChosen(task));
    // A slider that is dragged away and back reports no change.
    slider.addEventListener("pointerup", () => this.saver.thresholdChosen(task));
    slider.addEventListener("pointercancel", () => this.saver.thresholdChosen(task));
    row.querySelector(".saved").addEventListener("click", () => {
      this.setThreshold(task);
      slider.focus();
    });
    this.setThreshold(task);
  }

  // With no k1, go back to the saved rule.
  setThreshold(task, k1) {
    const part = (selector) => task.row.querySelector(selector);
    markTask(task, k1);
    const isSaved = task.k1 === undefined;
    part(".penalty").value = k1 ?? savedK1(task);
    part(".rule").value = ruleWords(task);
    part(".saved").hidden = isSaved || this.saver.savesAtOnce;
    part(".ml").value = isSaved ? task.savedMl : (task.activated.count * task.ml).toFixed(1);
    task.row.dataset.voxels = task.activated.count + task.deactivated.count;
    const nearest = task.usable && task.nearest.find(({ activation }) => activation >= task.level);
    part(".nearest").hidden = !nearest;
    part(".nearest").textContent = nearest ? distanceWords(nearest.words) : "";
    part(".nearest").dataset.point = nearest ? nearest.point.join(",") : "";
    this.redraw();
  }

  // The picture follows a cursor that would leave it.
  moveCursor(point) {
    const view = this.view;
    view.cursor = this.within(point);
    for (const pane of this.panes) {
      pane.sharesOf(view.cursor).forEach((share, n) => {
        const axis = PLANE[pane.axis][n];
        if (share < 0 || share > 1) view.centre[axis] = view.cursor[axis];
      });
    }
    this.redraw();
  }

  // Go to a point in the tables' coordinates, and show what a task has there.
  visit(point, task, map) {
    const { elements } = this.form;
    const inView = transformed(this.scene.toView, point);
    if (task) {
      const { bits, isMarked } = probeTask(task, inView);
      task.row.querySelector(".shown").checked = true;
      const isOnlyPossible = !isMarked && bits & POSSIBLE;
      const isDeactivation = bits & NEGATIVE && bits & (MARKED | POSSIBLE);
      if (isOnlyPossible) elements.possible.checked = true;
      if (isDeactivation) elements.negative.checked = true;
      if (map !== undefined) elements.map.value = map && `${map} ${task.key}`;
    }
    if (this.view.zoom > 1) this.view.centre = this.within(inView);
    this.moveCursor(inView);
  }

  // Go to the coordinates that the reader has typed, or say why they will not do.
  goToTyped() {
    const input = this.one(".point");
    const point = input.value.replaceAll("−", "-").split(/[\s,;]+/).filter(Boolean).map(Number);
    const inView = point.length === 3 && transformed(this.scene.toView, point);
    const isValid = inView && this.within(inView).every((value, a) => value === inView[a]);
    input.setCustomValidity(isValid ? "" : "Give three numbers within the pictures, such as −42, 24, 4.");
    if (input.reportValidity()) this.visit(point);
  }

  pan(shift) {
    this.view.centre = this.within(this.view.centre.map((value, a) => value + shift[a]));
    this.redraw();
  }

  // The `anchor` stays where it is on the screen.
  zoomBy(factor, anchor = this.view.cursor) {
    const view = this.view;
    const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM);
    const centre = view.centre.map((value, a) => anchor[a] + ((value - anchor[a]) * view.zoom) / zoom);
    const isZoomedOutFully = zoom === 1 && factor < 1;
    view.zoom = zoom;
    view.centre = isZoomedOutFully ? this.middle() : this.within(centre);
    this.redraw();
  }

  // A drag across changes the width of the grey window, and one downwards its level.
  windowBy(across, down) {
    const { level, width } = this.form.elements;
    width.value = Number(width.value) + across;
    level.value = Number(level.value) + down;
    this.redraw();
  }

  resetView() {
    const { level, width } = this.form.elements;
    for (const slider of [level, width]) slider.value = slider.defaultValue;
    this.view.zoom = 1;
    this.view.centre = this.middle();
    this.redraw();
  }

  enlarge(axis) {
    this.view.large = axis;
    this.redraw();
  }

  // The name and the task of the further map. The menu's value is "NAME KEY", or empty for none.
  chosenMap() {
    const [, name, key] = this.form.elements.map.value.match(/(\w+) (.*)/s) ?? [];
    return { name, task: this.scene.tasks.find((task) => task.key === key) };
  }

  // All that decides a picture, but for its plane. Over a map, the marks are only outlined.
  look() {
    const { elements } = this.form;
    const tasks = this.shownTasks();
    const { name, task } = this.chosenMap();
    const mapped = tasks.includes(task) ? task : undefined;
    const map = mapped?.maps[name];
    return {
      tasks,
      map,
      labelled: name === "labels" ? mapped : undefined,
      image: this.scene.images[elements.image?.value ?? 0],
      level: Number(elements.level.value),
      width: Number(elements.width.value),
      fill: map ? 0 : elements.fill.value / 100,
      asVoxels: elements.voxels.checked,
      negative: elements.negative.checked,
      possible: elements.possible?.checked,
      loss: elements.loss?.checked ? this.loss : undefined,
      lesions: this.lesions,
    };
  }

  // Many changes within one frame are drawn once.
  redraw() {
    this.frame ??= requestAnimationFrame(() => this.draw());
  }

  draw() {
    cancelAnimationFrame(this.frame);
    this.frame = undefined;
    if (!this.section.isConnected) {
      this.resizing.disconnect();
      return;
    }
    const look = this.look();
    this.form.dataset.large = this.view.large;
    this.form.dataset.tool = this.form.elements.tool.value;
    this.showLegend(look);
    this.showReadout(look);
    const unsavedTasks = this.scene.tasks.filter((task) => task.k1 !== undefined);
    this.saver.showUnsaved(this.one(".unsaved"), unsavedTasks);
    for (const pane of this.panes) pane.draw(look);
    if (this.one(".axial").open) this.drawMontage(look);
  }

  drawMontage(look) {
    const { low, high, heights } = this.scene;
    const step = (high[0] - low[0]) / MONTAGE_PIXELS;
    const sizes = [MONTAGE_PIXELS, Math.round((high[1] - low[1]) / step)];
    this.montage.forEach((painter, n) => {
      painter.paint(makePlane(2, heights[n], this.middle(), step, ...sizes, this.isMirrored()), look);
    });
  }

  // The red stamp names the shown tasks that are not usable, or says that no task is.
  showStamp(tasks) {
    const stamp = this.one(".stamp");
    const unusable = tasks.filter((task) => !task.usable).map((task) => task.title);
    stamp.hidden = !unusable.length && this.scene.tasks.some((task) => task.usable);
    stamp.textContent = unusable.length ? `Do not plan with: ${unusable.join("; ")}` : "No usable map";
  }

  showLegend({ tasks, map, labelled, image }) {
    this.showStamp(tasks);
    this.one(".shown-on").textContent = image.description;
    this.all(".legend .printed").forEach((key, n) => {
      const task = this.scene.tasks[n];
      key.hidden = !tasks.includes(task);
      key.querySelector("output").value = ruleWords(task) + (task.k1 === undefined ? "" : ", not saved");
    });
    this.showScale(map, labelled);
  }

  // The colour scale of the further map, or the key to the labels.
  showScale(map, labelled) {
    const scale = this.one(".scale");
    const key = (name) => element("i", { className: name });
    const name = `${this.form.elements.map.selectedOptions[0]?.text}: `;
    const limit = map?.limit.toFixed(1);
    scale.hidden = !map && !labelled;
    if (map) scale.replaceChildren(name, `−${limit} `, key("diverging"), `${limit} ${map.unit}`);
    if (labelled) scale.replaceChildren(name, key("inactive"), "inactive ", key("uncertain"), "uncertain");
  }

  // Tasks with an area at the cursor come first. Nothing is rebuilt unless it would change.
  showReadout({ tasks, map }) {
    const { scene, view: { cursor } } = this;
    const input = this.one(".point");
    const state = JSON.stringify([cursor, tasks.map((task) => [task.key, task.k1]), map?.digest]);
    if (state === this.readoutState) return;
    this.readoutState = state;
    input.value = transformed(scene.fromView, cursor).map(millimetres).join(", ");
    input.setCustomValidity("");
    this.one(".gyrus").textContent = placeWords(scene, scene.tasks, cursor);
    const rank = (task) => {
      const { isMarked, part } = probeTask(task, cursor);
      if (isMarked) return 0;
      return part ? 1 : 2;
    };
    const control = (...area) => this.saver.areaControl(...area);
    const ranked = tasks.toSorted((a, b) => rank(a) - rank(b));
    this.one(".probe").replaceChildren(...ranked.map((task) => taskReadout(scene, task, cursor, map, control)));
  }
}
