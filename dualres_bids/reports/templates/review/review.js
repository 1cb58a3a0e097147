// A review: each choice goes to the server, one at a time, and the page is then renewed.

// How often the server is asked whether the exam has changed elsewhere.
const POLL_MS = 2000;
// How long a slider that is moved by keys must rest before it is saved.
const SLIDER_PAUSE_MS = 300;
const BEHIND = "The exam has changed elsewhere, and this page is behind.";
// What the bar says during the actions that take long.
const WHILE_SAVING = {
  lesion: "Saving the lesion, and naming the anatomy again…",
  approve: "Making the PDF and the export…",
};

class BrowserReview {
  savesAtOnce = true;
  // By its task's key, each k1 that a slider shows and the server does not have yet.
  unsaved = new Map();
  // By its task's key, the timer that will save a slider.
  timers = {};
  // The end of all work so far, and how many pieces of it have not finished.
  queue = Promise.resolve();
  waiting = 0;

  constructor() {
    const box = document.getElementById("findings");
    this.findings = box && new Findings(box, this);
    this.dialog = document.querySelector("dialog");
    this.listen();
    setInterval(() => this.poll(), POLL_MS);
  }

  listen() {
    const actions = {
      undo: (button) => {
        if (!button.ariaDisabled) this.enqueue(() => ({ wish: { action: "undo" } }));
      },
      approve: () => this.askForName(),
      pdf: (link) => (link.href = addressOf("/pdf")),
      acknowledge: () => this.acknowledge(),
      "confirm-findings": () => this.findings.save(seen().maps),
      "use-draft": () => this.findings.useDraft(),
      "keep-mine": () => this.findings.settleConflict(true),
      "take-theirs": () => this.findings.settleConflict(false),
    };
    document.addEventListener("click", ({ target }) => {
      if (Object.hasOwn(actions, target.id)) actions[target.id](target);
    });
    document.addEventListener("change", ({ target }) => {
      if (target.type === "file") this.giveLesion(target);
    });
    this.dialog.addEventListener("close", () => {
      if (this.dialog.returnValue) this.approve();
    });
    addEventListener("beforeunload", (event) => {
      if (this.hasUnsaved()) event.preventDefault();
    });
    const bar = document.querySelector(".bar");
    const leaveRoomForBar = () => document.documentElement.style.setProperty("--top-bar", `${bar.offsetHeight}px`);
    new ResizeObserver(leaveRoomForBar).observe(bar);
  }

  hasUnsaved() {
    return this.waiting > 0 || this.unsaved.size > 0 || Boolean(this.findings?.isUnsaved);
  }

  say(text) {
    const message = document.querySelector(".bar .message");
    message.textContent = text;
    message.title = text;
  }

  // What the reader must not miss stays until it is acknowledged.
  alarm(text, button = "OK") {
    const alarm = document.querySelector(".bar .alarm");
    alarm.hidden = !text;
    alarm.querySelector("span").textContent = text;
    alarm.querySelector("button").textContent = button;
  }

  acknowledge() {
    this.alarm("");
    if (this.isBehind) this.inTurn(() => this.renew());
  }

  // The page is never renewed unasked, so that nobody approves what has changed under their hand.
  async poll() {
    if (this.waiting || document.hidden) return;
    const before = seen().standing;
    try {
      const response = await ask(addressOf("/standing"));
      const { standing, holder } = await response.json();
      if (this.waiting || seen().standing !== before) return;
      if (holder || this.holder) this.say(holder && `In use by ${holder}. Your decisions will wait for it.`);
      this.holder = holder;
      if (standing === before || holder) return;
      this.isBehind = true;
      const unread = document.querySelector(".bar .alarm span").textContent;
      if (!unread.includes(BEHIND)) this.alarm(`${unread} ${BEHIND}`.trim(), "Show it as it is");
    } catch (error) {
      if (document.querySelector(".bar .alarm").hidden) this.alarm(error.message);
    }
  }

  // Run `work` after all earlier work, and show any error of it as an alarm.
  inTurn(work) {
    this.waiting++;
    document.body.dataset.busy = this.waiting;
    this.queue = this.queue.then(work).catch((error) => {
      this.say("");
      this.alarm(error.message);
    }).finally(() => {
      this.waiting--;
      if (!this.waiting) delete document.body.dataset.busy;
    });
  }

  // When its turn has come, `prepare` gives the decision, or nothing if there is none any more.
  enqueue(prepare) {
    this.inTurn(() => {
      const decision = prepare();
      return decision && this.send(decision);
    });
  }

  // An area's number holds only for the fit that is on the screen at this moment.
  decideOnArea(action, key, number) {
    const clicked = seen().fits[key];
    const click = JSON.stringify([action, key, number, clicked]);
    if (this.waiting && click === this.lastClick) return; // A double click.
    this.lastClick = click;
    this.enqueue(() => {
      if (seen().fits[key] === clicked) return { wish: { action, key, number } };
      throw new Refusal(`Your click on area ${number} was not saved, since that task was changing. Look again, and decide.`);
    });
  }

  // Post a decision, and renew the page. `onSaved` runs if the server took it, and `onEnd` in any case.
  async send({ wish, files = [], onSaved, onEnd }) {
    const body = new FormData();
    const onWait = (text) => this.say(`Not saved yet: ${text}`);
    body.append("wish", JSON.stringify({ seen: seen(), ...wish }));
    for (const file of files) body.append("lesion", file);
    this.say(WHILE_SAVING[wish.action] ?? "Saving…");
    this.lastAction = undefined;
    let answer;
    try {
      const response = await ask(addressOf("/decide"), { method: "POST", body }, onWait);
      answer = await response.json();
    } catch (error) {
      onEnd?.();
      if (error.status === UNSEEN) this.unsaved.clear();
      if (error.status) await this.renew();
      else this.showThresholds();
      const isSelfExplanatory = error.status === UNSEEN || wish.action === "approve";
      throw new Refusal(isSelfExplanatory ? error.message : `Not saved. ${error.message}`);
    }
    onSaved?.();
    onEnd?.();
    // A slider that is waiting its turn must not overrule a change that the reader has not seen.
    if (!answer.hadSeenAll) this.unsaved.clear();
    await this.renew(wish.action === "findings" ? answer.findings : undefined);
    this.lastAction = wish.action;
    this.say(answer.message);
    if (answer.warning) this.alarm(answer.warning);
    const wasChangedElsewhere = !answer.hadSeenAll || answer.shown !== seen().shown;
    if (wasChangedElsewhere) {
      this.alarm("The exam was also changed elsewhere. This page now shows all that is saved; look it over.");
    }
  }

  // `findings` is the digest of the edited findings, if this page has just saved some.
  async renew(findings = seen().findings) {
    const page = await currentPage((text) => this.say(text));
    keepingPlace(() => {
      if (replaceParts(page).includes("viewers")) startViewers(this);
      this.findings?.renew(page, seen().findings !== findings);
      this.showThresholds();
    });
    if (this.isBehind) this.alarm("");
    this.isBehind = false;
  }

  // Put each slider at its unsaved k1, or back at the saved rule if it has none.
  showThresholds() {
    for (const viewer of viewers) {
      for (const task of viewer.scene.tasks) {
        const isOffSavedRule = task.k1 !== undefined || this.unsaved.has(task.key);
        if (isOffSavedRule) viewer.setThreshold(task, this.unsaved.get(task.key));
      }
    }
  }

  thresholdMoved(task, k1) {
    this.unsaved.set(task.key, k1);
    clearTimeout(this.timers[task.key]);
  }

  // A key that is held down moves the slider many times, so saving waits for a pause.
  thresholdChosen({ key, row }) {
    const isByKeys = row.querySelector(".penalty").matches(":focus-visible");
    clearTimeout(this.timers[key]);
    this.timers[key] = setTimeout(() => this.saveThreshold(key), isByKeys ? SLIDER_PAUSE_MS : 0);
  }

  // Save the k1 that a task's slider shows when its turn comes.
  saveThreshold(key) {
    if (!this.unsaved.has(key)) return;
    this.enqueue(() => {
      const tasks = viewers.flatMap(({ scene }) => scene.tasks);
      const k1 = tasks.find((task) => task.key === key)?.k1;
      if (k1 === undefined) { // The slider is where it is saved.
        this.unsaved.delete(key);
        return;
      }
      const onEnd = () => {
        if (this.unsaved.get(key) === k1) this.unsaved.delete(key);
      };
      return { wish: { action: "threshold", key, k1 }, onEnd };
    });
  }

  // A review saves each threshold at once, so it has no commands to show.
  showUnsaved() {}

  // The button that accepts or rejects an area.
  areaControl(task, number, action) {
    const label = `${action === "reject" ? "Reject" : "Accept"} area ${number}`;
    const button = element("button", { type: "button", className: "decide", id: `decide-${task.place}` }, label);
    button.addEventListener("click", () => this.decideOnArea(action, task.key, number));
    return button;
  }

  // Send the chosen files as the lesion of every task in that input's viewer.
  giveLesion(input) {
    const viewer = viewers.find(({ section }) => section.contains(input));
    const files = [...input.files];
    input.value = "";
    const wish = { action: "lesion", keys: viewer.scene.tasks.map(({ key }) => key) };
    if (files.length) this.enqueue(() => ({ wish, files }));
  }

  // Why the screen is not what the export would have, if so.
  whyNotAsExported() {
    if (this.isBehind) return "This page is behind; show it as it is first.";
    if (this.unsaved.size || this.findings?.isUnsaved) return "A change is not saved; settle that first.";
    if (document.querySelector(".behind")) {
      document.querySelector(".behind").scrollIntoView();
      return "The maps have changed since the findings were edited. Check those first.";
    }
    for (const viewer of viewers) {
      const { tasks, negative } = viewer.look();
      const usable = viewer.scene.tasks.filter((task) => task.usable);
      const hidden = usable.filter((task) => !tasks.includes(task)).map((task) => task.title);
      const unusable = tasks.filter((task) => !task.usable).map((task) => task.title);
      if (hidden.length) return `The export has every usable task. Switch on, and look at: ${hidden.join("; ")}.`;
      if (unusable.length) return `The export leaves out what is not usable. Switch off: ${unusable.join("; ")}.`;
      const hidesDeactivation = !negative && usable.some((task) => task.deactivated.count);
      if (hidesDeactivation) return "The export has deactivated tissue too. Switch it on, and look at it.";
    }
  }

  // What is still being saved comes first. A new alarm from that must be read before approving.
  askForName() {
    this.alarm("");
    this.findings?.save();
    for (const key of this.unsaved.keys()) this.saveThreshold(key);
    this.inTurn(() => {
      if (!document.querySelector(".bar .alarm").hidden) return;
      const reason = this.whyNotAsExported();
      if (reason) {
        this.alarm(reason, this.isBehind ? "Show it as it is" : "OK");
        return;
      }
      this.listed = seen();
      this.dialog.returnValue = "";
      this.dialog.showModal();
    });
  }

  // Approve just what the dialog has listed, whatever the page has shown since.
  approve() {
    const wish = { action: "approve", name: this.dialog.querySelector("input").value, seen: this.listed };
    this.enqueue(() => ({ wish }));
  }
}

// The entry point of a page that `dualres review` serves.
function startReview() {
  startPage(new BrowserReview());
}
