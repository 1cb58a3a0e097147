// The page around the viewers: its links, its convention, and the commands of a saved page.

let viewers = [];

// The text as one word of a shell command, in quotes if it needs them.
function shellWord(text) {
  const isPlain = /^[\w./-]+$/.test(text);
  return isPlain ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

// The command that applies these options to a task. A task without a stored fit gets just the options.
function thresholdCommand(task, options) {
  if (!task.file) return `${task.title}: ${options}`;
  const relative = task.file.split("/").map(encodeURIComponent).join("/");
  const isLocalFile = location.protocol === "file:";
  const path = isLocalFile ? decodeURIComponent(new URL(relative, location).pathname) : `./${task.file}`;
  return `dualres threshold ${shellWord(path)} ${options}`;
}

// A saved page can change nothing, so it gives the command that would.
const commands = {
  savesAtOnce: false,
  thresholdMoved() {},
  thresholdChosen() {},
  areaControl(task, number, action) {
    if (!task.file) return "";
    const command = element("pre", {}, thresholdCommand(task, `--${action} ${number}`));
    const summary = element("summary", {}, `To ${action} it`);
    return element("details", {}, summary, "Use dualres review, or run:", command);
  },
  showUnsaved(box, tasks) {
    const where = location.protocol === "file:" ? "" : " in the folder of this page";
    const how = tasks.every((task) => task.file)
      ? `Use dualres review; or run this${where}, and reload.`
      : "Give them to the threshold node.";
    const lines = tasks.map((task) => thresholdCommand(task, `--k1 ${task.k1}`));
    box.hidden = !tasks.length;
    box.replaceChildren(
      `Not saved: the tables, the PDF and any export have the earlier thresholds. ${how}`,
      element("pre", {}, lines.join("\n")),
    );
  },
};

// A viewer takes over the view of an earlier one that had one of its tasks.
function startViewers(saver) {
  const used = new Set();
  const earlier = viewers;
  viewers = [...document.querySelectorAll("section.scene")].map((section) => {
    const scene = readScene(section.querySelector("script").textContent, used);
    const isInScene = ({ key }) => scene.tasks.some((task) => task.key === key);
    const sharesTask = (viewer) => viewer.scene.tasks.some(isInScene);
    return new Viewer(section, scene, saver, earlier.find(sharesTask));
  });
  for (const digest of buffers.keys()) {
    if (!used.has(digest)) buffers.delete(digest);
  }
  setConvention(document.body.dataset.convention);
}

// One convention holds for every picture that has its sides marked.
function setConvention(name) {
  document.body.dataset.convention = name;
  for (const select of document.querySelectorAll("select.convention")) select.value = name;
  for (const viewer of viewers) viewer.redraw();
}

// A link names a point. It, or an element around it, has the place of its task.
function followLink(link) {
  const { point, map } = link.dataset;
  const place = Number(link.closest("[data-place]").dataset.place);
  for (const viewer of viewers) {
    const task = viewer.scene.tasks.find((each) => each.place === place);
    if (!task) continue;
    viewer.visit(point.split(",").map(Number), task, map);
    viewer.draw();
    viewer.form.scrollIntoView({ block: "nearest" });
    viewer.one(`.probe [data-place="${place}"]`).scrollIntoView({ block: "nearest" });
    viewer.panes[viewer.view.large].canvas.focus({ preventScroll: true });
  }
}

// Where the browser denies the clipboard, the findings are selected instead.
async function copyFindings(button) {
  const findings = document.querySelector(".findings");
  const text = findings.value ?? [...findings.children].map((line) => line.textContent).join("\n");
  try {
    await navigator.clipboard.writeText(text);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  } catch {
    if (findings.select) findings.select();
    else getSelection().selectAllChildren(findings);
    button.textContent = "Selected: press Ctrl+C";
  }
}

// The page's entry point. The `saver` gets the reader's choices: `commands`, or a `BrowserReview`.
async function startPage(saver) {
  document.body.dataset.convention = "radiological";
  document.addEventListener("change", ({ target }) => {
    if (target.matches(".convention")) setConvention(target.value);
  });
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a.place");
    if (event.target.matches(".copy")) copyFindings(event.target);
    if (!link) return;
    event.preventDefault();
    followLink(link);
  });
  addEventListener("beforeprint", () => {
    for (const part of document.querySelectorAll(".notes, .possible-areas, .checks")) part.open = true;
    for (const viewer of viewers) viewer.draw();
  });
  await unpackVolumesOf(document);
  startViewers(saver);
}
