// Asking the server, and putting its current page in the place of what this page has.

// The key in this page's address, which every request must carry.
const KEY = new URLSearchParams(location.search).get("key");
const RETRY_MS = 700;
// The server's HTTP status while another command has the exam.
const BUSY = 423;
// Its status for a decision on results that have changed since this page showed them.
const UNSEEN = 409;

const addressOf = (path, query = {}) => `${path}?${new URLSearchParams({ key: KEY, ...query })}`;
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// The digests of what this page shows. The server refuses a decision on anything else.
const seen = () => JSON.parse(document.querySelector("[data-seen]").dataset.seen);

// A request that failed. It has an HTTP `status` only if the server answered.
class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

// While another command has the exam, `onWait` is told so, and the server is asked again.
async function ask(address, options, onWait) {
  for (;;) {
    let answer;
    try {
      answer = await fetch(address, options);
    } catch {
      throw new Refusal("The server does not answer. Run dualres review again, and open its new address.");
    }
    if (answer.ok) return answer;
    if (answer.status !== BUSY || !onWait) throw new Refusal(await answer.text(), answer.status);
    onWait(await answer.text());
    await pause(RETRY_MS);
  }
}

// The parts of a page that can be replaced, by name.
function partsOf(page) {
  const parts = [...page.querySelectorAll("[data-part]")];
  return new Map(parts.map((part) => [part.dataset.part, part]));
}

// The HTML of each part as the server last sent it. One that has not changed is left alone.
const served = new Map([...partsOf(document)].map(([name, part]) => [name, part.outerHTML]));

// A slider must not be replaced under the hand that drags it.
let isPointerDown = false;
addEventListener("pointerdown", (event) => {
  isPointerDown = Boolean(event.target.closest?.("canvas, [type=range]"));
}, { capture: true });
for (const name of ["pointerup", "pointercancel", "blur"]) {
  addEventListener(name, (event) => {
    const isBlurOfControl = name === "blur" && event.target !== window;
    if (!isBlurOfControl) isPointerDown = false;
  }, { capture: true });
}

// Replace the parts that have changed, and keep the reader's place. Return the names of those.
function replaceParts(page) {
  const current = partsOf(document);
  const replaced = [];
  const foldables = () => [...document.querySelectorAll("details[id]")];
  const wasOpen = new Map(foldables().map((details) => [details.id, details.open]));
  for (const [name, part] of partsOf(page)) {
    if (served.get(name) === part.outerHTML || !current.has(name)) continue;
    served.set(name, part.outerHTML);
    current.get(name).replaceWith(part);
    replaced.push(name);
  }
  for (const details of foldables()) details.open = wasOpen.get(details.id) ?? details.open;
  return replaced;
}

// Run `change`, after which the focus, the scrolling and the topmost block in view are as before.
function keepingPlace(change) {
  const focused = document.activeElement;
  const panels = () => [...document.querySelectorAll(".panel")];
  const scrollTops = panels().map((panel) => panel.scrollTop);
  const landmarks = [...document.querySelectorAll("section.scene, #findings")];
  const landmark = landmarks.find((block) => block.getBoundingClientRect().bottom > innerHeight / 3);
  const top = landmark?.getBoundingClientRect().top;
  change();
  panels().forEach((panel, n) => (panel.scrollTop = scrollTops[n] ?? 0));
  const renewed = landmark && document.getElementById(landmark.id);
  if (renewed && top < innerHeight / 2) scrollBy(0, renewed.getBoundingClientRect().top - top);
  if (!focused.isConnected && focused.id) document.getElementById(focused.id)?.focus({ preventScroll: true });
}

// The page as the server has it now, with its volumes unpacked.
async function currentPage(onWait) {
  const answer = await ask(addressOf("/", { has: [...buffers.keys()].join(",") }), {}, onWait);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  await unpackVolumesOf(page);
  while (isPointerDown) await pause(50);
  return page;
}
