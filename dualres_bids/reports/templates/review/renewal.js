// Asking the server, and putting its current page in the place of what this page has.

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

// The HTML of each part as the server last sent it. One that has not changed is left alone.
const partsOf = (page) => new Map([...page.querySelectorAll("[data-part]")].map((part) => [part.dataset.part, part]));
const served = new Map([...partsOf(document)].map(([name, part]) => [name, part.outerHTML]));

// A slider must not be replaced under the hand that drags it.
let isPointerDown = false;
addEventListener("pointerdown", (event) => (isPointerDown = Boolean(event.target.closest?.("canvas, [type=range]"))), true);
for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, (event) => {
  if (name !== "blur" || event.target === window) isPointerDown = false;
}, true);

// Replace the parts that have changed, and keep the reader's place. Return the names of those.
function replaceParts(page) {
  const current = partsOf(document), replaced = [];
  const open = new Map([...document.querySelectorAll("details[id]")].map((each) => [each.id, each.open]));
  for (const [name, part] of partsOf(page)) {
    if (served.get(name) === part.outerHTML || !current.has(name)) continue;
    served.set(name, part.outerHTML);
    current.get(name).replaceWith(part);
    replaced.push(name);
  }
  for (const each of document.querySelectorAll("details[id]")) each.open = open.get(each.id) ?? each.open;
  return replaced;
}

// Run `change`, after which the focus, the scrolling and the topmost block in view are as before.
function keepingPlace(change) {
  const focused = document.activeElement, panels = [...document.querySelectorAll(".panel")].map((each) => each.scrollTop);
  const landmarks = [...document.querySelectorAll("section.scene, #findings")];
  const landmark = landmarks.find((each) => each.getBoundingClientRect().bottom > innerHeight / 3);
  const top = landmark?.getBoundingClientRect().top;
  change();
  document.querySelectorAll(".panel").forEach((each, n) => (each.scrollTop = panels[n] ?? 0));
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
