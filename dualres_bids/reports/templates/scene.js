// The viewer of all tasks, and the command that saves their thresholds.

const LESION = [40, 255, 100], LOSS = [215, 225, 255], POSSIBLE_ON = 2, POSSIBLE_OFF = 4;

// All tasks that are switched on. reports/pictures.py paints the PDF and the captures alike,
// but for the possible tissue.
function paintTasks(canvas, scene, plane, { backdrop, negative, possible, loss }) {
  const width = plane.width, grey = cut(backdrop, plane, true), lost = loss && cut(scene.loss, plane);
  const lesions = scene.lesions.map((volume) => cut(volume, plane));
  const layers = scene.tasks.filter((task) => task.shown).map((task) => (
    { task, values: cut(task.activation, plane), status: cut(task.status, plane) }));
  return paint(canvas, plane, (p) => {
    const x = p % width, y = (p - x) / width, base = [grey[p], grey[p], grey[p]];
    if (lesions.some((l) => l[p] && !(l[p - 2] && l[p + 2] && l[p - 2 * width] && l[p + 2 * width]))) return LESION;
    const on = layers.filter(({ task, values }) => values[p] >= task.level);
    if (on.length) return on[Math.floor((x + y) / 6) % on.length].task.colour;
    const off = negative && x % 3 < 2 && y % 3 < 2 && layers.filter(({ task, values }) => -values[p] >= task.level);
    if (off.length) return mix(base, off[Math.floor(x / 3) % off.length].task.colour, 0.6);
    const maybe = possible && layers.find(({ status }) => status[p] & POSSIBLE_ON);
    if (maybe) return mix(base, maybe.task.colour, 0.4);
    const maybeOff = possible && negative && x % 3 < 1 && y % 3 < 2 && layers.find(({ status }) => status[p] & POSSIBLE_OFF);
    if (maybeOff) return mix(base, maybeOff.task.colour, 0.5);
    if (lost && lost[p] && !(x % 6 && y % 6)) return LOSS;
    if (layers.every(({ status }) => status[p] & MEASURED)) return base;
    return mix(base, [0, 0, 0], (x + y) % 6 < 2 ? 0.7 : 0.25);
  });
}

function saveCommand(task) {
  if (!task.file) return `${task.title}: k1 = ${task.k1}`;
  const local = location.protocol === "file:";
  const relative = task.file.split("/").map(encodeURIComponent).join("/");
  const path = local ? decodeURIComponent(new URL(relative, location).pathname) : `./${task.file}`;
  const quoted = /^[\w./-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`;
  return `dualres threshold ${quoted} --k1 ${task.k1}`;
}

// Keep a task's slider and the one among its checks at the same place.
function tieToChecks(task, choose) {
  const checks = document.querySelector(`.checks[data-place="${task.place}"]`);
  if (!checks) return () => {};
  const slider = checks.querySelector("input.k1"), reset = checks.querySelector(".reset");
  const follow = () => {
    if (!checks.open) return;
    if (task.k1 === undefined) return reset.click();
    slider.value = task.k1;
    slider.dispatchEvent(new Event("input"));
  };
  slider.addEventListener("input", () => Number(slider.value) === task.k1 || choose(Number(slider.value)));
  reset.addEventListener("click", () => task.k1 === undefined || choose());
  checks.addEventListener("toggle", follow);
  return follow;
}

async function startScene(section) {
  const one = (selector) => section.querySelector(selector);
  const all = (selector) => [...section.querySelectorAll(selector)];
  const scene = JSON.parse(one("script").textContent), cursor = [...scene.start];
  const volumes = [scene.backdrop, ...scene.others, ...(scene.loss ? [scene.loss] : []), ...scene.lesions,
    ...scene.tasks.flatMap((t) => [t.activation, t.status])];
  await Promise.all(volumes.map(unpack));
  const step = pixelSize(scene), slices = all(".slices figure");
  const other = () => scene.others[one("select.image")?.selectedIndex - 1];
  const draw = (canvas, plane) => paintTasks(canvas, scene, plane, {
    backdrop: other() ?? scene.backdrop,
    negative: one(".negative").checked,
    possible: one(".possible")?.checked,
    loss: one("input.loss")?.checked,
  });

  function place(axis) {
    if (axis || !scene.midline) return `: ${millimetres(cursor[axis])} mm`;
    const [x, y, z, offset] = scene.midline, right = x * cursor[0] + y * cursor[1] + z * cursor[2] - offset;
    return Math.abs(right) < 3 ? ": midline" : `: ${Math.round(Math.abs(right))} mm ${right > 0 ? "right" : "left"} of the midline`;
  }
  const drawSlices = () => showPlanes(slices, scene, cursor, step, draw, place);

  function drawAll() {
    drawSlices();
    if (one(".axial").open) {
      all(".montage canvas").forEach((canvas, n) => draw(canvas, makePlane(scene, 2, scene.heights[n], 1.5 * step)));
    }
    one(".shown-on").textContent = (other() ?? scene).description;
    const doubted = scene.tasks.filter((task) => task.shown && !task.usable);
    one(".stamp").hidden = !doubted.length && scene.tasks.some((task) => task.usable);
    one(".stamp").textContent = doubted.length
      ? `Do not plan with: ${doubted.map((task) => task.title).join("; ")}` : "No usable map";
    const changed = scene.tasks.filter((task) => task.level !== task.threshold);
    one(".unsaved").hidden = !changed.length;
    one(".how").textContent = !changed.every((task) => task.file) ? "To save them, give them to the threshold node."
      : `To save them, run this${location.protocol === "file:" ? "" : " in the folder of this page"}, and reload the page.`;
    one(".unsaved pre").textContent = changed.map(saveCommand).join("\n");
  }

  all(".layers tr").forEach((row, n) => {
    const task = scene.tasks[n], part = (selector) => row.querySelector(selector);
    const { k1: savedK1, k2, t, FixedDiscoveries: fixed } = task.rule;
    // With no k1, go back to the saved rule.
    function choose(k1) {
      const saved = k1 === undefined;
      task.k1 = k1;
      task.level = saved ? task.threshold : (1 + k2 + t) / (2 + k1 + k2);
      task.shown = part(".shown").checked;
      let count = 0, activated = 0;
      for (const value of task.activation.data) {
        count += Math.abs(value) >= task.level;
        activated += value >= task.level;
      }
      if (saved && fixed) count = task.discoveries;
      part(".penalty").value = k1 ?? (fixed ? (1 + k2 + t) / task.level - 2 - k2 : savedK1);
      part(".rule").value = saved && fixed ? "fixed count" : `k1 = ${k1 ?? savedK1}`;
      part(".voxels").value = count.toLocaleString("en-US");
      part(".ml").value = (activated * task.ml).toFixed(1);
      const nearest = task.usable && task.nearest.find(([activation]) => activation >= task.level);
      if (part(".nearest")) part(".nearest").value = nearest ? nearest[1].replace(/mm.*/, "$& from the lesion") : task.usable && !activated ? "no activation" : "";
    }
    const follow = tieToChecks(task, (k1) => { choose(k1); drawAll(); });
    const change = (k1) => { choose(k1); drawAll(); follow(); };
    part(".penalty").addEventListener("input", (event) => change(Number(event.target.value)));
    part(".saved").addEventListener("click", () => change());
    part(".shown").addEventListener("change", () => change(task.k1));
    part(".peak").addEventListener("click", () => { cursor.splice(0, 3, ...task.peak); drawSlices(); });
    choose();
  });
  for (const control of all(".negative, .possible, input.loss, select.image")) control.addEventListener("change", drawAll);
  one(".axial").addEventListener("toggle", drawAll);
  followPointer(slices, scene, cursor, step, drawSlices);
  drawAll();
  section.dataset.ready = "true";
}

// One convention holds for every picture on the page that has its sides marked.
function setConvention(name) {
  document.body.dataset.convention = name;
  for (const select of document.querySelectorAll("select.convention")) select.value = name;
}

setConvention("radiological");
for (const select of document.querySelectorAll("select.convention")) {
  select.addEventListener("change", () => setConvention(select.value));
}
addEventListener("beforeprint", () => document.querySelectorAll(".notes, .checks").forEach((part) => (part.open = true)));
document.querySelectorAll("section.scene").forEach(startScene);
document.querySelectorAll("section.fit").forEach(startViewer);
