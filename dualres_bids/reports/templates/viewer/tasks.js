// What a task marks, at its saved threshold or at that of its slider.

// The bits of a task's status, as in reports/pages/viewer.py.
const IN_FIELD = 1;
const MEASURED = 2;
const NEGATIVE = 4;
const MARKED = 8;
const POSSIBLE = 16;
const INACTIVE = 32;
const REJECTED = 64;

// The place of the slider that stands for the saved rule. A fixed count has no k1 of its own.
function savedK1({ rule, threshold, range: [least, most] }) {
  const k1 = rule.FixedDiscoveries ? (1 + rule.k2 + rule.t) / threshold - 2 - rule.k2 : rule.k1;
  return clamp(Math.round(2 * k1) / 2, least, most);
}

// Make a task's masks for this k1; or with none, for its saved rule.
function markTask(task, k1) {
  const { rule, status, activation } = task;
  const isSaved = k1 === undefined || k1 === savedK1(task);
  task.k1 = isSaved ? undefined : k1;
  // This is `loss_threshold` of model/decision.py, which `savedK1` inverts.
  task.level = isSaved ? task.threshold : (1 + rule.k2 + rule.t) / (2 + k1 + rule.k2);
  const isMarked = (bits, v) => (isSaved ? bits & MARKED : Math.abs(activation.data[v]) >= task.level);
  task.activated = maskOf(status, (bits, v) => !(bits & NEGATIVE) && isMarked(bits, v));
  task.deactivated = maskOf(status, (bits, v) => bits & NEGATIVE && isMarked(bits, v));
  const isPossible = (bits, v) => bits & POSSIBLE && !isMarked(bits, v);
  task.possibleOn = maskOf(status, (bits, v) => !(bits & NEGATIVE) && isPossible(bits, v));
  task.possibleOff = maskOf(status, (bits, v) => bits & NEGATIVE && isPossible(bits, v));
  task.rejected ??= maskOf(status, (bits) => bits & REJECTED);
}

// The rule that a task is shown with, as its row and the legend name it.
function ruleWords(task) {
  const isFixed = task.k1 === undefined && task.rule.FixedDiscoveries;
  return isFixed ? "fixed count" : `k1 = ${task.k1 ?? task.rule.k1}`;
}

// What a task says of a point: its `state` in words, and which `part` of an area lies there, or 0.
function probeTask(task, point) {
  const bits = valueAt(task.status, point);
  const isMarked = Boolean(valueAt(task.activated, point) || valueAt(task.deactivated, point));
  const states = [
    [!bits, "no data"],
    [isMarked, bits & NEGATIVE ? "deactivated" : "activated"],
    [bits & REJECTED, "rejected by hand"],
    [bits & POSSIBLE, bits & NEGATIVE ? "possible deactivation" : "possible activation"],
    [bits & INACTIVE, "credibly inactive"],
    [true, "not marked"],
  ];
  const state = states.find(([holds]) => holds)[1];
  return { bits, isMarked, state, part: valueAt(task.partOf, point) };
}
