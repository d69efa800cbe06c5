// Connecting, homing and jogging.
import { $, all, app, ask, call, callAsking, el, fill, go, notes, offer, on, press, refresh, refreshFiles, sleep, tell, telling } from "./base.js";

const PARTS = { receiver: "Receiver", stage: "Stage", "reference.stage": "Reference stage" };
const KEYS = { ArrowLeft: [-1, 0, 0], ArrowRight: [1, 0, 0], ArrowUp: [0, 1, 0], ArrowDown: [0, -1, 0], PageUp: [0, 0, 1], PageDown: [0, 0, -1] };
const REPEAT_AFTER_MS = 400, LONGEST_STEP_DOWN = 5;
let step = 1, held = null, moving = false;

const connect = telling(async ({ file, example }) => {
  tell("Connecting…");
  try {
    await call("connect", { file, example });
    tell("");
  } finally {
    await Promise.all([refresh(), refreshFiles()]);
  }
});

on("files", () => {
  const { benches, folder, receivers, stages } = app.files, form = $("bench-form");
  const button = (bench) => {
    const name = bench.name.replace(/^Simulated bench, (.)/, (_, first) => first.toUpperCase());
    return el("button", { onclick: () => connect(bench) }, name, el("small", {}, bench.file ?? `example ${bench.example}`));
  };
  fill($("real-benches"), benches.filter((bench) => !bench.simulated), button);
  fill($("simulated-benches"), benches.filter((bench) => bench.simulated), button);
  $("folder").textContent = folder;
  offer(form.receiver, receivers.map((name) => [name, name]));
  // A controller that counts pulses needs a key that the form lacks.
  offer(form.stage, stages.filter((name) => name !== "optosigma-shot").map((name) => [name, name]));
});

for (const axis of "xyz") {
  const input = (key, more) => el("td", {}, el("input", { name: `${axis}_${key}`, ariaLabel: `${axis} ${key}`, ...more }));
  const numbers = ["origin", "low", "high"].map((key) => input(key, { type: "number", step: "any", required: axis !== "z" }));
  $("axes").append(el("tr", {}, el("td", {}, axis), ...numbers, input("reversed", { type: "checkbox" })));
}
$("describe").onclick = () => ($("bench-form").hidden = false);
$("bench-cancel").onclick = () => ($("bench-form").hidden = true);
$("bench-form").onsubmit = telling(async (event) => {
  event.preventDefault();
  const fields = event.target.elements, form = { home: fields.home.checked, speed: fields.speed.valueAsNumber };
  for (const key of ["name", "receiver", "resource", "mode", "stage", "port", "field", "orientation", "factor"]) form[key] = fields[key].value;
  for (const axis of "xyz") {
    const [origin, low, high] = ["origin", "low", "high"].map((key) => fields[`${axis}_${key}`].valueAsNumber);
    form[axis] = [origin, low, high].every(Number.isNaN) ? null : { origin, low, high, reversed: fields[`${axis}_reversed`].checked };
  }
  const saved = await callAsking("describe_bench", { form });
  if (saved) await connect(saved);
});
$("disconnect").onclick = telling(() => call("disconnect").then(refresh));
$("to-area").onclick = () => go("area");
on("bench", () => ($("bench-form").hidden = true));

const canMove = () => app.bench?.planar && app.state.position && app.state.activity !== "scanning";

on("state", () => {
  const { bench, state } = app, scanning = state.activity === "scanning";
  $("connected").hidden = $("to-area").disabled = !bench;
  $("choose").hidden = !!bench;
  $("disconnect").disabled = scanning;
  $("bench-name").textContent = bench?.name ?? "";
  notes($("findings"), state.findings.map(({ part, status, message }) => [status, message, status === "warning" ? "" : `${PARTS[part]}: ${status === "ok" ? "ready" : "failed"}`]));
  $("jog").disabled = !bench || scanning;
  $("home").hidden = !!bench && !bench.homes;
  $("home").className = bench && !state.position && !scanning ? "main" : "";
  all("#readout b").forEach((figure, axis) => {
    figure.textContent = canMove() && (axis < 2 || bench.lifts) ? state.position[axis].toFixed(2) : "–";
  });
  for (const button of all("#pad button")) button.disabled = !canMove() || (!bench.lifts && button.dataset.jog.startsWith("0,0"));
  $("turn").hidden = !(bench?.turns && bench.planar);
  $("jog-hint").textContent = !bench ? "Connect a bench first."
    : scanning ? "A scan is running."
    : !bench.planar ? "A rotary stage cannot be jogged from here."
    : !state.position ? (bench.homes ? "Home the stage to move it." : "The position is unknown. Connect again.")
    : `Keys: arrows, Page Up and Page Down. A step down is ${LONGEST_STEP_DOWN} mm at most.`;
});

let stops = 0;
on("stop", () => stops++);

// Homing follows a path that nobody can check, and every scan begins with it. False if the operator declines or stops.
export async function mayHome(yes) {
  const before = stops, { cautions } = await call("homing_cautions", { keep_outs: app.keepOuts });
  return stops === before && (!cautions.length || ask(cautions.join(" "), yes));
}

$("home").onclick = telling(async () => {
  if (await mayHome("Home")) await call("home", { keep_outs: app.keepOuts }).finally(refresh);
});

export const driveTo = telling(async ([x, y]) => {
  if (!canMove()) return;
  await call("move", { to: [x, y, app.state.position[2]], keep_outs: app.keepOuts }).finally(refresh);
});

for (const button of all("#turn button")) {
  button.onclick = telling(() => call("turn", { orientation: button.textContent, keep_outs: app.keepOuts }).finally(refresh));
}

// The next step is sent only when the last has ended and the key is still down, so nothing waits in a queue.
const hold = telling(async (direction) => {
  if (moving || !canMove() || (direction[2] && !app.bench.lifts)) return;
  const mine = (held = {}), length = direction[2] < 0 ? Math.min(step, LONGEST_STEP_DOWN) : step;
  const repeats = sleep(REPEAT_AFTER_MS);
  do {
    moving = true;
    try {
      await call("jog", { by: direction.map((sign) => sign * length), keep_outs: app.keepOuts }).finally(refresh);
    } finally {
      moving = false;
    }
    await repeats;
  } while (held === mine && direction[2] >= 0); // each step towards the device takes a press of its own
});

const release = () => (held = null);
for (const name of ["keyup", "pointerup", "pointercancel", "blur", "contextmenu"]) addEventListener(name, release);
on("stop", release);
on("step", release);
addEventListener("keydown", (event) => {
  const typing = event.target.closest?.("input:not([type=checkbox]), select"), modified = event.ctrlKey || event.altKey || event.metaKey;
  if (!KEYS[event.key] || typing || modified || !["connect", "area"].includes(app.step)) return;
  event.preventDefault();
  if (!event.repeat) hold(KEYS[event.key]);
});
for (const button of all("#pad button")) {
  const direction = button.dataset.jog.split(",").map(Number);
  button.onpointerdown = (event) => event.button === 0 && hold(direction);
  button.onpointerleave = release;
  button.onclick = (event) => {
    if (event.detail) return; // else it came from the keyboard
    hold(direction);
    release();
  };
}

function chooseStep(chosen) {
  step = chosen;
  press("#steps button", (button) => Number(button.textContent) === step);
}
for (const button of all("#steps button")) button.onclick = () => chooseStep(Number(button.textContent));
chooseStep(step);
