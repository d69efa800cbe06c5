// The job: its form, the bench's map with area, keep-outs and photo, and the planned path.
import { $, all, app, call, callAsking, duration, el, emit, go, offer, on, press, refresh, refreshFiles, round, tell, telling } from "./base.js";
import { driveTo, mayHome } from "./bench.js";
import { BLUE, stroke } from "./chart.js";
import { MapView, bounds } from "./map.js";
import * as photos from "./photo.js";

const fields = $("job").elements, TEXTS = ["name", "frequencies", "bandwidth", "settle", "method"];
let tool = "area", photo = null, aligning = false, plan = null, asWritten = "", taught = {}, wholeBench = false;

// The form outlives the window, so that a new one jogs with the same keep-outs.
const draftKey = () => `job ${app.files.folder} ${app.state.bench}`;

function read() {
  const number = (name) => fields[name].valueAsNumber;
  return {
    ...Object.fromEntries(TEXTS.map((name) => [name, fields[name].value])),
    components: all("#components input:checked").map((box) => box.value),
    x: [number("x0"), number("x1")],
    y: [number("y0"), number("y1")],
    step: number("step"),
    heights: fields.heights.value.replace(/(\d),(\d)/g, "$1.$2").split(/[\s;,]+/).filter(Boolean).map(Number),
    keep_outs: app.keepOuts,
    source_z: number("source_z") || 0,
    ground: fields.ground.checked,
    background: fields.background.checked,
  };
}

function show(form) {
  for (const name of [...TEXTS, "step", "source_z"]) fields[name].value = form[name] ?? "";
  for (const name of ["ground", "background"]) fields[name].checked = form[name];
  for (const box of all("#components input")) box.checked = form.components.includes(box.value);
  fields.heights.value = form.heights.join(" ");
  app.keepOuts = form.keep_outs;
  setArea([form.x, form.y]);
  listKeepOuts();
}

function setArea([x, y]) {
  [fields.x0.value, fields.x1.value, fields.y0.value, fields.y1.value] = [...x, ...y].map((value) => value ?? "");
}

const hasArea = ({ x, y }) => [...x, ...y].every(Number.isFinite);

function blank({ mounted, receiver, height, suggested }) {
  const bandwidth = { spectrum: "100 kHz", network: "1 kHz", digitizer: "1 MHz" }[receiver];
  const taken = new Set(app.files.jobs.map((job) => job.name));
  let name = "My scan";
  for (let number = 2; taken.has(name); number++) name = `My scan ${number}`;
  const empty = { frequencies: "", x: [null, null], y: [null, null], heights: height ? [height] : [], keep_outs: [] };
  return { ...empty, components: [mounted], bandwidth, settle: "100 ms", method: "auto", source_z: 0, ...structuredClone(suggested), name };
}

function listKeepOuts() {
  const rows = app.keepOuts.map((box) => {
    const name = el("input", { value: box.name, maxLength: 200, ariaLabel: "Name of the keep-out", oninput: () => (box.name = name.value) });
    const top = el("input", { value: box.top ?? "", type: "number", step: "any", placeholder: "no top", ariaLabel: "Top of the keep-out" });
    top.oninput = () => (box.top = Number.isNaN(top.valueAsNumber) ? null : top.valueAsNumber);
    const remove = () => {
      app.keepOuts = app.keepOuts.filter((other) => other !== box);
      listKeepOuts();
      emit("edited");
    };
    return el("div", { className: "row" }, name, "top", top, el("button", { type: "button", ariaLabel: "Remove", onclick: remove }, "✕"));
  });
  $("keep-outs").replaceChildren(...(rows.length ? [el("h2", {}, "Keep-outs"), ...rows] : []));
}

function lacking(form) {
  if (!app.bench.planar) return "On a rotary stage, start from a job file.";
  if (!hasArea(form)) return "Draw the area on the map, or drive to two opposite corners and teach them.";
  if (!form.heights.length || !form.heights.every(Number.isFinite)) return "Type the probe's height in mm, or teach it.";
  if (!(form.step > 0)) return "Type the step between points. The probe's height is a good start.";
  if (!form.frequencies.trim()) return "Click a peak of the spectrum, or type a frequency.";
  return form.components.length ? "" : "Tick a field component.";
}

let edits = 0, planning = false, timer;
async function replan() {
  if (planning || !app.bench) return;
  const edit = edits, form = read(), lack = asWritten ? "" : lacking(form);
  let found = null, lines = [lack];
  planning = true;
  try {
    if (!lack) {
      found = await call("preview", asWritten ? { file: asWritten } : { form });
      const figures = `${found.total} points, about ${duration(found.duration_s)}`;
      lines = [el("b", { title: found.text }, figures), app.bench.simulated ? el("span", { className: "hint" }, "On a real bench; the simulation is faster.") : "", found.advice ? el("p", { className: "warning" }, found.advice) : ""];
    }
  } catch (error) {
    lines = [el("p", { className: "failed" }, error.message)];
  }
  planning = false;
  if (edit !== edits) return replan();
  plan = found;
  $("plan").replaceChildren(...lines);
  enable();
  map.draw();
}

on("edited", () => {
  edits++;
  plan = null;
  enable();
  map.draw();
  clearTimeout(timer);
  timer = setTimeout(replan, 200);
  if (app.bench) localStorage.setItem(draftKey(), JSON.stringify(read()));
});
$("job").oninput = () => emit("edited");
$("job").onsubmit = (event) => event.preventDefault();

function enable() {
  const locked = !app.bench?.planar || !!asWritten;
  $("start").disabled = !plan || aligning || app.state.activity === "scanning";
  $("save-job").disabled = !plan || aligning || locked;
  $("job-fields").disabled = locked;
  $("as-written").hidden = !asWritten;
  for (const button of all("#tools button, #add-photo, #align, #drop-photo")) button.disabled = locked;
  for (const button of all("#teach button")) button.disabled = locked || !app.state.position;
  $("teach-height").hidden = !app.bench?.lifts;
  $("add-photo").hidden = !!photo;
  $("align").hidden = $("drop-photo").hidden = !photo;
  $("teach").hidden = $("jog-hint").hidden = aligning;
  $("aligning").hidden = !aligning;
}

const map = new MapView($("bench-map"), {
  empty: () => (!app.bench ? "Choose a bench under Connect." : app.bench.planar ? "" : "This stage is rotary, and has no map."),
  bare: () => aligning,
  draws: () => app.step === "area" && tool !== "pan" && !aligning && !asWritten,
  doubleClick: (place) => aligning || driveTo(place),
  click([x, y]) {
    if (!aligning || photo.points.length >= 20 || x < 0 || y > 0 || x > photo.image.width || -y > photo.image.height) return;
    photo.points.push([round(x), round(-y), NaN, NaN]);
    listPoints();
  },
  drawn(band) {
    const decimals = map.scale > 5 ? 1 : 0;
    if (tool === "area") return useArea(band.map((span) => span.map((end) => round(end, decimals))));
    // Outwards, so that rounding uncovers nothing.
    const [x, y] = band.map(([low, high]) => [Math.floor(low * 10) / 10, Math.ceil(high * 10) / 10]);
    app.keepOuts.push({ name: `part ${app.keepOuts.length + 1}`, x, y, top: null });
    listKeepOuts();
    emit("edited");
  },
  paint(view) {
    if (aligning) {
      view.photo({ image: photo.image, matrix: [1, 0, 0, -1, 0, 0] });
      return photo.points.forEach(([column, row], index) => view.ring([column, -row], String(index + 1), "#ffd43b"));
    }
    const { bench, state } = app, form = read();
    if (photo?.matrix) view.photo(photo);
    view.rectangle(bench.limits, "#8a96a5", photo ? null : "#8a96a510", [6, 4]);
    view.tag("limits", view.toPixel([bench.limits[0][0], bench.limits[1][1]]).map((at, axis) => at + [3, 11][axis]), "#586676");
    if (app.step === "area" && hasArea(form)) view.rectangle([form.x, form.y], photo ? "#7cc4ff" : BLUE, "#0b66c312");
    if (app.step === "area" && plan) {
      stroke(view.pen, plan.path.map((place) => view.toPixel(place)), photo ? "#ffffff70" : "#0b66c370");
      view.pen.fillStyle = photo ? "#fff" : BLUE;
      const dot = Math.min(3, (form.step * view.scale) / 5);
      for (const place of plan.points) view.pen.fillRect(...view.toPixel(place).map((at) => at - dot / 2), dot, dot);
      view.ring(plan.points[0], "start", "#40c057");
    }
    for (const { name, x, y, top } of [...bench.keep_outs, ...app.keepOuts]) {
      view.rectangle([x, y], "#e03131", "#e0313150");
      view.tag(top === null ? name : `${name}, ${top} mm`, view.toPixel([x[0], y[1]]).map((at, axis) => at - 9 * axis), "#a31515");
    }
    if (taught.a && !taught.b) view.ring(taught.a, "corner 1", "#7cc4ff");
    if (state.position) view.cross(state.position);
  },
});

function frame() {
  if (!app.bench?.planar) return map.draw();
  if (aligning) return map.fit([[0, photo.image.width], [-photo.image.height, 0]]);
  const form = read(), places = photo?.matrix ? photos.corners(photo) : [];
  if (hasArea(form)) places.push([form.x[0], form.y[0]], [form.x[1], form.y[1]]);
  $("zoom").textContent = wholeBench ? "Zoom to the area" : "Whole bench";
  if (wholeBench || app.step !== "area" || !places.length) return map.fit(app.bench.limits.slice(0, 2));
  map.fit(bounds(places).map(([low, high]) => [low - (high - low) / 15 - 1, high + (high - low) / 15 + 1]));
}
$("zoom").onclick = () => {
  wholeBench = !wholeBench;
  frame();
};

function useArea(spans) {
  setArea(spans.map((span, axis) => span.map((end) => Math.min(Math.max(end, app.bench.limits[axis][0]), app.bench.limits[axis][1]))));
  emit("edited");
}

for (const corner of "ab") {
  $(`corner-${corner}`).onclick = () => {
    taught[corner] = app.state.position.slice(0, 2).map((value) => round(value, 2));
    if (taught.a && taught.b) useArea(bounds([taught.a, taught.b]));
    else tell("Now drive to the opposite corner, and teach that.");
    map.draw();
  };
}
$("teach-height").onclick = () => {
  fields.heights.value = round(app.state.position[2], 2);
  emit("edited");
};

function chooseTool(chosen) {
  tool = chosen;
  press("#tools button", (button) => button.dataset.tool === tool);
}
for (const button of all("#tools button")) button.onclick = () => chooseTool(button.dataset.tool);
chooseTool(tool);

function realign() {
  Object.assign(photo, photos.align(photo.points));
  $("align-done").disabled = !photo.matrix;
  $("align-hint").textContent = photo.misfit !== null ? `The points agree within ${photo.misfit.toFixed(2)} mm.`
    : photo.matrix ? "That is enough. A third point checks the other two."
    : "Click two marks far apart. For each, type x and y in mm, or drive the probe over it and press Here.";
  map.draw();
}

function listPoints() {
  $("align-points").replaceChildren(...photo.points.map((point, index) => {
    const inputs = ["x", "y"].map((name, axis) => el("input", {
      type: "number", step: "any", placeholder: name, ariaLabel: `${name} of mark ${index + 1}`, value: Number.isNaN(point[2 + axis]) ? "" : point[2 + axis],
      oninput: (event) => realign((point[2 + axis] = event.target.valueAsNumber)),
    }));
    const here = () => (app.state.position ? listPoints(point.splice(2, 2, ...app.state.position.slice(0, 2))) : tell("Home the stage first.", true));
    const remove = () => listPoints(photo.points.splice(index, 1));
    return el("div", { className: "row" }, el("b", {}, String(index + 1)), ...inputs, el("button", { onclick: here }, "Here"), el("button", { onclick: remove, className: "link", ariaLabel: "Remove" }, "✕"));
  }));
  realign();
}

function setAligning(value) {
  aligning = value;
  if (aligning) listPoints();
  enable();
  frame();
}
$("add-photo").onclick = () => $("photo-file").click();
$("photo-file").onchange = telling(async ({ target }) => {
  const [file] = target.files;
  if (!file) return;
  photo = await photos.fromFile(file).finally(() => (target.value = ""));
  setAligning(true);
});
$("align").onclick = () => setAligning(true);
$("align-done").onclick = () => setAligning(false);
$("drop-photo").onclick = () => {
  photo = null;
  setAligning(false);
};

async function save() {
  const points = photo?.points.filter((point) => point.every(Number.isFinite));
  const saved = await callAsking("save_job", { form: read(), photo: photo?.matrix ? { url: photo.url, points } : null });
  await refreshFiles();
  return saved?.file;
}
$("save-job").onclick = telling(async () => {
  const file = await save();
  if (file) tell(`Saved. From the command line:\nnfscan run ${file} --out scan.h5`);
});

let stops = 0, starting = false;
on("stop", () => stops++);
$("start").onclick = telling(async () => {
  if (starting) return;
  starting = true;
  try {
    const before = stops, job = asWritten || (await save());
    if (!job || !(await mayHome("Home and start")) || stops !== before) return;
    emit("watch", (await call("start", { job })).file);
    go("scan");
    await refresh();
  } finally {
    starting = false;
  }
});

$("open-job").onchange = telling(async ({ target }) => {
  const file = target.value, opened = file ? await call("open_job", { file }) : { editable: true };
  asWritten = opened.editable ? "" : file;
  photo = await photos.load(opened.photo);
  show(opened.form ?? blank(app.bench));
  emit("edited");
  setAligning(false);
});

on("files", () => {
  offer($("open-job"), [["", "a new job"], ...app.files.jobs.map(({ file, name }) => [file, `${name} (${file})`])]);
  offer(fields.method, [...app.files.methods.map((name) => [name, name]), ["", "no reconstruction"]], fields.method.length ? fields.method.value : "auto");
});
on("bench", () => {
  const { bench } = app;
  [asWritten, photo, taught, $("open-job").value, $("open-job").disabled] = ["", null, {}, "", !bench];
  $("plan").textContent = bench ? "" : "Connect a bench first.";
  if (bench) {
    $("components").replaceChildren(...bench.components.map((value) => el("label", { className: "check" }, el("input", { type: "checkbox", value }), value)));
    $("background").hidden = bench.receiver !== "spectrum";
    show(JSON.parse(localStorage.getItem(draftKey())) ?? blank(bench));
  }
  setAligning(false);
  emit("edited");
});
on("step", () => setAligning(false));
let drawnAt;
on("state", () => {
  enable();
  if (drawnAt !== (drawnAt = String(app.state.position))) map.draw();
});
