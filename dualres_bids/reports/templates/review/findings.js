// The findings, which are saved as they are typed. Typed text is never replaced unasked.

const TYPING_PAUSE_MS = 1000;

class Findings {
  // `review` saves a decision.
  constructor(box, review) {
    this.box = box;
    this.review = review;
    this.saved = box.value;
    this.isInConflict = false;
    this.conflict = document.getElementById("conflict");
    box.addEventListener("input", () => {
      clearTimeout(this.timer);
      // An empty text gives the draft again, so it is not saved until the reader leaves the box.
      if (box.value.trim()) this.timer = setTimeout(() => this.save(), TYPING_PAUSE_MS);
    });
    box.addEventListener("blur", () => this.save());
  }

  get isUnsaved() {
    return this.box.value !== this.saved;
  }

  // The text keeps the maps that it was written for, until the reader confirms it for others.
  save(confirmedMaps) {
    clearTimeout(this.timer);
    this.review.enqueue(() => {
      const needsSaving = this.isUnsaved || confirmedMaps;
      if (this.isInConflict || !needsSaving) return;
      const text = this.box.value;
      const continues = this.review.lastAction === "findings" && !confirmedMaps;
      const wish = { action: "findings", text, maps: confirmedMaps ?? this.box.dataset.maps, continues };
      return { wish, onSaved: () => (this.saved = text) };
    });
  }

  useDraft() {
    this.review.enqueue(() => ({
      wish: { action: "findings", text: "", maps: "" },
      onSaved: () => (this.saved = this.box.value),
    }));
  }

  // Take the text of a renewed page. If the reader's own is unsaved, both are shown.
  renew(page, wasEditedElsewhere) {
    const theirs = page.getElementById("findings");
    if (!theirs) return;
    if (this.isUnsaved && (wasEditedElsewhere || this.isInConflict)) {
      this.isInConflict = true;
      this.theirs = theirs;
      this.conflict.querySelector(".other-text").textContent = theirs.value;
      this.conflict.hidden = false;
    } else if (!this.isUnsaved) {
      this.take(theirs);
    }
  }

  // Show the text of another page's box, as the one that is saved.
  take({ value, dataset }) {
    if (this.box.value !== value) this.box.value = value;
    this.saved = value;
    this.box.dataset.maps = dataset.maps;
    this.isInConflict = false;
    this.conflict.hidden = true;
  }

  // Take the other text as the saved one. If the reader keeps their own, it is then saved over that.
  settleConflict(keepsMine) {
    const mine = { value: this.box.value, maps: this.box.dataset.maps };
    this.review.alarm("");
    this.take(this.theirs);
    if (!keepsMine) return;
    this.box.value = mine.value;
    this.box.dataset.maps = mine.maps;
    this.save();
  }
}
