// What lies at the cursor: the gyrus, each task's strength, and its area with the time courses.

const withMinus = (text) => text.replace("-", "−");
// Adding 0 turns −0 into 0.
const millimetres = (value) => withMinus(String(Math.round(value) + 0));
// The size of a time course's chart, and the margins that hold its labels.
const CHART = { width: 320, height: 74, left: 30, bottom: 13 };
// A point nearer to the midline than this is said to lie on it, as in reports/findings/areas.py.
const ON_MIDLINE_MM = 3;

// A new HTML element with these properties and children.
function element(name, properties = {}, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children);
  return node;
}

function svgElement(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

function swatch(colour) {
  const node = element("i");
  node.style.background = colour;
  return node;
}

// A link that takes the cursor to a point.
function placeLink(text, point) {
  const link = element("a", { className: "place", href: "#" }, text);
  link.dataset.point = point.join(",");
  return link;
}

// A point in words: its gyrus, its side of the midline, and whether it lies in the lesion.
function placeWords(scene, tasks, point) {
  const named = tasks.filter((task) => task.gyri);
  const gyrus = named.map((task) => task.gyri.names[valueAt(task.gyri, point)]).find(Boolean);
  const words = [gyrus ?? (named.length ? "no name here" : "")];
  if (scene.midline) {
    const [x, y, z, offset] = scene.midline;
    const right = x * point[0] + y * point[1] + z * point[2] - offset;
    const side = right > 0 ? "right" : "left";
    const distance = Math.abs(right);
    words.push(distance < ON_MIDLINE_MM ? "midline" : `${Math.round(distance)} mm ${side} of the midline`);
  }
  if (scene.lesions.some((lesion) => valueAt(lesion, point))) words.push("in the lesion");
  return words.filter(Boolean).join("; ");
}

// The rectangles that show a run's events. `xOf` places a time, and `shadeOf` colours a condition.
function eventBands({ events, conditions }, xOf, shadeOf) {
  const plotHeight = CHART.height - CHART.bottom;
  // Conditions that are on together would hide each other, so each also has a lane of its own.
  const laneHeight = Math.min(4, 24 / conditions.length);
  return events.flatMap(({ condition, onset, duration }) => {
    const width = Math.max(xOf(onset + duration) - xOf(onset), 1);
    const band = { x: xOf(onset), width, fill: shadeOf(condition) };
    const laneTop = plotHeight - laneHeight * (conditions.indexOf(condition) + 1);
    return [
      svgElement("rect", { ...band, height: plotHeight, opacity: 0.3, "data-condition": condition }),
      svgElement("rect", { ...band, y: laneTop, height: laneHeight }),
    ];
  });
}

// A line through a time course, with a gap wherever a value is missing.
function coursePath(className, times, values, xOf, yOf) {
  const steps = Array.from(values, (value, t) => {
    if (!Number.isFinite(value)) return "";
    const command = Number.isFinite(values[t - 1]) ? "L" : "M";
    return `${command}${xOf(times[t]).toFixed(1)} ${yOf(value).toFixed(1)}`;
  });
  return svgElement("path", { class: className, d: steps.join("") });
}

// A run's signal in an area and the model's, over the blocks of all conditions.
function courseChart(run, part, shades) {
  const { times, conditions } = run;
  const { width, height, left, bottom } = CHART;
  // Each part, counted from 1, has two rows of `courses`: its signal, and then its model.
  const courseIn = (row) => run.courses.data.subarray(row * times.length).subarray(0, times.length);
  const signal = courseIn(2 * part - 2);
  const model = courseIn(2 * part - 1);
  const known = [...signal, ...model].filter(Number.isFinite);
  if (!known.length) {
    return element("p", { className: "no-course" }, `${run.name}: no time course is stored for this area.`);
  }

  const least = Math.min(...known);
  const most = Math.max(...known);
  const start = times[0];
  const end = times.at(-1);
  const xOf = (time) => left + ((clamp(time, start, end) - start) / (end - start)) * (width - left);
  const yOf = (value) => 2 + ((most - value) / (most - least || 1)) * (height - bottom - 4);
  const shadeOf = (condition) => shades[conditions.indexOf(condition) % shades.length];
  const label = (x, y, anchor, text) => svgElement("text", { x, y, "text-anchor": anchor }, withMinus(text));
  const chart = svgElement(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `Time course: ${run.name}` },
    ...eventBands(run, xOf, shadeOf),
    coursePath("model", times, model, xOf, yOf),
    coursePath("signal", times, signal, xOf, yOf),
    label(left - 2, 10, "end", most.toFixed(1)),
    label(left - 2, height - bottom, "end", least.toFixed(1)),
    label(left - 2, 3 + (height - bottom) / 2, "end", "%"),
    label(left, height - 2, "start", `${Math.round(start)} s`),
    label(width, height - 2, "end", `${Math.round(end)} s`),
  );
  const keys = conditions.map((condition) => element("span", {}, swatch(shadeOf(condition)), condition));
  const caption = element("figcaption", {}, `${run.name}, with its model (thin)`, ...keys);
  return element("figure", { className: "course" }, chart, caption);
}

// The card describes just the voxels that its button changes. `control` makes that button.
function areaCard(scene, task, { part, isMarked }, control) {
  const area = task.parts[part - 1];
  const facts = [area.volume, area.name].filter(Boolean).join(", ");
  const heading = element("p", {}, element("b", {}, `${area.label}: `), facts);
  if (area.lesion) heading.append("; ", placeLink(distanceWords(area.lesion), area.nearest));
  if (area.remark) heading.append(`. ${area.remark}`);
  const charts = task.runs.map((run) => courseChart(run, part, scene.shades));
  if (!charts.length) {
    charts.push(element("p", { className: "no-course" }, "This fit was made from maps, and so has no time course."));
  }
  const button = control(task, area.number, isMarked ? "reject" : "accept");
  return element("div", { className: "area" }, heading, button, ...charts);
}

// A distance such as "4 mm", said of the lesion. Words without a distance stay as they are.
const distanceWords = (words) => words.replace(/mm.*/, "$& from the lesion");

// What a task has at a point, with the card of its area there.
// `map` is any further one that is shown, of any task.
function taskReadout(scene, task, point, map, control) {
  const probe = probeTask(task, point);
  const valueOf = (volume) => withMinus((valueAt(volume, point) * volume.step).toFixed(1));
  const words = [probe.state];
  if (probe.bits) words.push(`z ${valueOf(task.maps.mean)} ± ${valueOf(task.maps.sd)}`);
  if (probe.bits && !(probe.bits & MEASURED)) words.push("predicted");
  const isFurther = Object.values(task.maps).includes(map) && ![task.maps.mean, task.maps.sd].includes(map);
  if (probe.bits && isFurther) words.push(`${map.label}: ${valueOf(map)}${map.unit === "s" ? " s" : ""}`);
  const line = element("p", {}, swatch(`rgb(${task.colour})`), element("b", {}, `${task.title}: `), words.join(", "));
  const readout = element("div", { className: "of-task" }, line);
  readout.dataset.place = task.place;
  // The areas are numbered at the saved threshold.
  if (probe.part && task.k1 === undefined) readout.append(areaCard(scene, task, probe, control));
  return readout;
}
