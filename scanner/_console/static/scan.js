// Watching a scan, whoever started it, and looking at its results.
import { $, all, app, call, callAsking, duration, el, fill, go, hertz, notes, offer, on, press, refresh, sleep, tell, telling } from "./base.js";
import { mayHome } from "./bench.js";
import { BLUE, Chart, ORANGE, SOFT, extent } from "./chart.js";
import { COLOURS, MapView, bounds, cellSize } from "./map.js";
import * as photos from "./photo.js";

const TITLES = { amplitude: "Amplitude", phase: "Phase", sources: "Sources" };
const PHASES = { starting: "Starting", homing: "Homing", measuring: "Measuring", paused: "Paused", finishing: "Saving and reconstructing", stopped: "Stopped", failed: "Failed", complete: "Complete" };
const RANGE_DB = 30, SILENT_S = 120, MOST_MARKS = 12;
const kinds = Object.keys(TITLES); // the first is on the large map
let file = "", picture = null, problem = "", photo, point = null, choice = {}, scans = [], stale = true, computing = false, farKey = "", follows = true;

const own = () => (app.state.scan?.file === file ? app.state.scan : null);
const runsHere = () => !!own() && app.state.activity === "scanning";
const runsElsewhere = () => !runsHere() && picture?.state === "running" && !(own() && picture.complete);

function watch(name) {
  [file, picture, problem, photo, point, choice, stale, farKey] = [name, null, "", undefined, null, {}, true, ""];
  update();
  drawAll();
}
on("watch", watch);

function nearest([x, y]) {
  const distances = picture.places.map((place) => Math.hypot(place[0] - x, place[1] - y)), least = extent(distances)[0];
  return least <= Math.max(...picture.cell) ? distances.indexOf(least) : -1;
}

const owner = (slot) => ({
  hasScale: true,
  title: () => TITLES[kinds[slot]],
  unit: () => (picture.planar ? "mm" : "φ, θ"),
  empty() {
    if (!picture) return slot ? " " : runsHere() ? "Waiting for the first point…" : file ? " " : "No scan yet. Start one under Area.";
    if (kinds[slot] === "phase" && !picture.phases) return "This scan has no phase.";
    if (kinds[slot] === "sources" && !picture.result) return picture.state === "running" ? "No sources yet." : "Not reconstructed at this frequency.";
    return "";
  },
  hover(place) {
    const index = nearest(place), level = picture.levels[index];
    if (level == null || kinds[0] === "sources") return null;
    const phase = picture.phases ? `, ${picture.phases[index]}°` : "";
    return `${picture.places[index].map((value) => value.toFixed(1)).join(", ")}:  ${level.toFixed(1)} ${picture.unit}${phase}`;
  },
  click: telling(async (place) => {
    const index = picture ? nearest(place) : -1;
    point = index < 0 ? null : { place: picture.places[index], ...(await call("point", { file, row: picture.rows[index] })) };
    drawAll();
  }),
  doubleClick: () => picture && frame(true),
  paint(view) {
    const kind = kinds[slot], { result, levels, planar } = picture, top = Math.max(extent(levels)[1], -999);
    const [data, values, span, unit] = kind === "sources" ? [result, result.levels, [-RANGE_DB, 0], "dB"]
      : kind === "phase" ? [picture, picture.phases, [-180, 180], "deg"] : [picture, levels, [top - RANGE_DB, top], picture.unit];
    const underlay = planar && photo?.matrix, colours = COLOURS[kind];
    if (underlay) view.photo(photo, $("opacity").value > 0);
    const colourOf = (index) => (values[index] === null || (data === picture && levels[index] === null) ? null : colours((values[index] - span[0]) / (span[1] - span[0])));
    view.cells(data.places, data.cell, colourOf, underlay ? Number($("opacity").value) : 1);
    if (kind === "sources" || (planar && result?.origin !== "live")) result?.sources.slice(0, MOST_MARKS).forEach((source, index) => view.ring(source, String(index + 1)));
    if (point && !slot) view.cross(point.place, "#111");
    if (picture.probe && picture.state === "running") view.cross(picture.probe);
    return picture.done ? { colours, span, unit } : null;
  },
});
const maps = [new MapView($("big-map"), owner(0)), ...[0, 1].map((slot) => new MapView($(`small-${slot}`), owner(slot + 1), true))];

function frame(anew) {
  maps.forEach((map, slot) => {
    const data = !picture.planar && kinds[slot] === "sources" && picture.result ? picture.result : picture;
    if (anew || !map.zoomed) map.fit(bounds(data.places).map(([low, high], axis) => [low - data.cell[axis] / 2, high + data.cell[axis] / 2]));
    else map.draw();
  });
}

function enlarge(kind) {
  [kinds[kinds.indexOf(kind)], kinds[0]] = [kinds[0], kind];
  press("#kinds button", (button) => button.dataset.kind === kind);
  drawAll();
}
for (const button of all("#kinds button")) button.onclick = () => enlarge(button.dataset.kind);
for (const slot of [0, 1]) $(`small-${slot}`).onclick = () => enlarge(kinds[slot + 1]);
$("opacity").oninput = () => drawAll();

function choose(changes) {
  choice = { ...choice, ...changes };
  stale = true;
}
const spectrum = new Chart($("point-spectrum"), (hz) => choose({ frequency_hz: hz })), farField = new Chart($("far-field"));

function drawAll() {
  if (picture) frame();
  else for (const map of maps) Object.assign(map, { zoomed: false }).draw();
  $("see-through").hidden = !photo;
  $("point-title").textContent = point?.where ?? "Spectrum";
  $("point-hint").textContent = point || !picture ? "" : "Click a point of the map for its own.";
  if (!picture?.done) return spectrum.show({ empty: "" });
  const x = picture.frequencies_hz, lines = [{ x, y: picture.envelope, colour: point ? SOFT : BLUE, name: "highest in the scan" }];
  if (point) lines.push({ x, y: point.levels, colour: BLUE, name: "at this point" });
  spectrum.show({ lines, label: hertz, unit: picture.unit, depth: 70, marks: [picture.frequency_hz] });
}

async function showFarField() {
  const result = picture?.result, ready = result && result.origin !== "live";
  const key = JSON.stringify([file, ready && [picture.frequency_hz, result.choice, result.residual]]);
  if (app.step !== "results" || key === farKey) return;
  farKey = key;
  [$("far-title").textContent, $("far-hint").textContent, $("far-details").hidden] = ["Far field", "", true];
  farField.show({ empty: ready ? "Computing…" : "It follows from the reconstruction." });
  if (!ready) return;
  try {
    const found = await call("far_field", { file, frequency_hz: picture.frequency_hz });
    if (key !== farKey) return;
    const lines = found.cuts.map((cut, index) => ({ x: cut.angles, y: cut.levels, solid: cut.supported, name: cut.name, colour: index ? ORANGE : BLUE }));
    farField.show({ lines, label: (angle) => `${angle}°`, unit: "dBi", depth: 25 });
    $("far-title").textContent = `Far field: ${found.directivity_dbi.toFixed(1)} dBi${found.upper_half ? ", upper half space" : ""}`;
    $("far-hint").textContent = "Dotted: not covered.";
    [$("far-text").textContent, $("far-details").hidden] = [found.text, false];
  } catch (error) {
    if (key !== farKey) return;
    farField.show({ empty: "There is none. Far-field figures, on the left, says why." });
    [$("far-text").textContent, $("far-details").hidden] = [error.message, false];
  }
}

function update() {
  const mine = own(), here = runsHere(), elsewhere = runsElsewhere(), { state } = app;
  const { done = 0, total = 0 } = (here && mine.total ? mine : picture) ?? {};
  const silent = elsewhere && picture.age_s > SILENT_S, waiting = here && mine.prompt;
  const listed = scans.some((scan) => scan.file === file) || !file ? scans : [{ file, state: "new" }, ...scans];
  offer($("scans"), listed.map((scan) => [scan.file, scan.file.replace(/^scans\//, "") + (scan.state === "complete" ? "" : ` (${scan.state})`)]), file);
  const automatic = (rule, chosen, outcome) => ["", !picture ? "" : chosen == null ? `${outcome} (${rule})` : `the ${rule}`];
  const frequencies = (picture?.frequencies_hz ?? []).map((hz) => [hz, hertz(hz)]), layers = (picture?.layers ?? []).map((name, index) => [index, name]);
  offer($("frequency"), [automatic("strongest", choice.frequency_hz, hertz(picture?.frequency_hz ?? 0)), ...frequencies], choice.frequency_hz && picture ? picture.frequency_hz : "");
  offer($("layer"), [automatic(picture?.complete ? "strongest" : "latest", choice.layer, picture?.layers[picture.layer]), ...layers], choice.layer ?? "");
  $("phase").textContent = waiting ? "Waiting for you"
    : here ? (state.pausing && mine.phase === "measuring" ? "Pausing" : PHASES[mine.phase])
    : elsewhere ? "Running from the command line" : picture?.complete ? "Complete" : mine ? PHASES[mine.phase] : picture ? "Unfinished" : "";
  Object.assign($("progress"), { max: total || 1, value: done });
  $("count").textContent = total ? `${done} of ${total} points` : "";
  $("left-time").textContent = (here || elsewhere) && !silent && done < total && picture?.point_s ? `${duration(picture.point_s * (total - done))} left` : "";
  Object.assign($("pause"), { hidden: !here, disabled: mine?.phase === "finishing", textContent: state.pausing ? "Continue" : "Pause", className: state.pausing ? "main" : "" });
  $("to-results").hidden = here || !picture?.complete;
  Object.assign($("resume"), { hidden: here || !!picture?.complete, disabled: !picture || !app.bench || !!state.activity || (elsewhere && !silent) });
  const live = app.step === "scan", cautions = new Set([...(mine && live ? state.messages : []), ...(picture?.cautions ?? [])]);
  notes($("notes"), [
    problem && !mine && ["failed", problem],
    live && mine?.error && [mine.phase === "stopped" ? "" : "failed", mine.error],
    live && elsewhere && ["warning", "Its prompts and its stop (Ctrl-C) are in its own terminal. The stop on this page does not reach it."],
    live && silent && ["warning", `Nothing has been written for ${duration(picture.age_s)}. It may be waiting, or have been killed.`],
    live && picture && !picture.complete && !elsewhere && !app.bench && ["", "To resume, connect the bench on which it began."],
    !live && picture && !picture.complete && ["warning", `The scan is unfinished: ${done} of ${total} points.`],
    ...[...cautions].map((text) => ["warning", text]),
  ].filter(Boolean));
  $("campaign").hidden = !picture?.campaign.length;
  notes($("campaign-jobs"), (picture?.campaign ?? []).map(({ name, status }) => [["complete", "failed"].includes(status) ? status : "", `${name}: ${status}`]));
  Object.assign($("reconstruct"), { disabled: !picture?.done || computing, textContent: computing ? "Computing…" : "Reconstruct" });
  document.body.classList.toggle("tall", live && !(picture?.frequencies_hz.length > 1));
  showResult(picture?.result);
}

function showResult(result) {
  $("found").hidden = !result;
  $("save-result").disabled = result?.origin !== "unsaved";
  if (!result) return;
  $("found-title").textContent = result.origin === "live" ? `Provisional, from ${result.points} points` : `Sources (${result.sources.length})`;
  fill($("sources"), result.sources.slice(0, MOST_MARKS), ([x, y, level, phase], index) =>
    el("tr", {}, ...[String(index + 1), ...[x, y, level].map((value) => value?.toFixed(1).replace("-0.0", "0.0") ?? ""), phase === null ? "" : `${Math.round(phase)}°`].map((text) => el("td", {}, text))));
  $("choice").textContent = `${result.choice}${result.residual === null ? "" : ` Residual ${(100 * result.residual).toFixed(1)}%.`}`;
  notes($("warnings"), result.origin === "live" ? [] : result.warnings.map((text) => ["warning", text]));
}

function presetFrom({ method, source_z, ground }) {
  $("method").value = app.files.methods.includes(method) ? method : "auto";
  [$("source-z").value, $("ground").checked] = [source_z, ground];
}

async function fetchPicture() {
  const name = file, asked = choice;
  stale = false;
  try {
    const found = await call("picture", { file, ...choice });
    const underlay = photo === undefined ? await photos.load((await call("photo", { file: name })).photo) : photo;
    if (name !== file || asked !== choice) return;
    for (const data of [found, found.result]) if (data) data.cell = cellSize(data.places);
    if (found.result && !picture?.result) presetFrom(found.result);
    [picture, photo, problem] = [found, underlay, ""];
  } catch (error) {
    if (name === file) problem = error.message;
  }
  update();
  drawAll();
}

// A campaign goes on with another scan in the same folder.
async function listScans() {
  ({ scans } = await call("files", { settings: false }));
  const folder = (name) => name.slice(0, name.lastIndexOf("/") + 1), running = scans.filter((scan) => scan.state === "running");
  const next = running.find((scan) => scan.file !== file && folder(scan.file) === folder(file));
  const entry = scans.find((scan) => scan.file === file);
  if (!file && scans.length) watch((running[0] ?? scans[0]).file);
  else if (app.step === "scan" && next && picture?.campaign.length && entry?.state !== "running" && follows) watch(next.file);
  else if (entry && picture && entry.state !== picture.state) stale = true;
  update();
}

export async function keepWatching() {
  for (let listedAt = 0, dueAt = 0; ; await sleep(80)) {
    if (!["scan", "results"].includes(app.step) || document.hidden) continue;
    const began = performance.now();
    if (began > listedAt + 2000 || !listedAt) {
      listedAt = began;
      await listScans().catch(() => null); // a lost console is reported by main.js
    }
    if (file && (stale || ((runsHere() || picture?.state === "running") && began > dueAt))) {
      await fetchPicture();
      // Reading a large scan must leave the computer time to measure.
      dueAt = performance.now() + Math.max(300, 4 * (performance.now() - began));
    }
    showFarField();
  }
}

$("scans").onchange = ({ target }) => {
  watch(target.value);
  follows = scans.find((scan) => scan.file === file)?.state === "running";
};
$("frequency").onchange = ({ target }) => choose({ frequency_hz: Number(target.value) || null });
$("layer").onchange = ({ target }) => {
  point = null;
  choose({ layer: target.value === "" ? null : Number(target.value) });
};
$("pause").onclick = telling(() => call("pause", { on: !app.state.pausing }).then(refresh));
$("resume").onclick = telling(async () => {
  if (await mayHome("Home and resume")) await call("resume", { file }).then(refresh);
});
$("to-results").onclick = () => {
  go("results");
  if (picture.result) enlarge("sources");
};
$("reconstruct").onclick = telling(async () => {
  const settings = { method: $("method").value, source_z: $("source-z").valueAsNumber || 0, ground: $("ground").checked };
  computing = true;
  update();
  try {
    await call("reconstruct", { file, frequency_hz: picture.frequency_hz, ...settings });
    await fetchPicture();
    enlarge("sources");
  } finally {
    computing = false;
    update();
  }
});
$("save-result").onclick = telling(async () => {
  const saved = await callAsking("save_result", { file });
  if (saved) tell(`Saved as ${saved.file}`);
  stale = true;
});

let activity;
on("state", () => {
  if (activity !== (activity = app.state.activity)) stale = true;
  update();
});
on("step", update);
on("files", () => offer($("method"), app.files.methods.map((name) => [name, name])));
enlarge(kinds[0]);
