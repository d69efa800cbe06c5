// The live spectrum, and picking frequencies from it.
import { $, app, call, el, emit, fill, hertz, on, sleep, tell, telling } from "./base.js";
import { BLUE, Chart } from "./chart.js";

const SCALES = { g: 1e9, m: 1e6, k: 1e3, "": 1 };
const SAME_LINE_DB = 3;
let latest = null, picking = false, sweep = Promise.resolve();

// Only for the marks; the server reads what counts.
const parse = (text) => [...text.matchAll(/(\d+[.,]?\d*)\s*([gmk]?)hz/gi)].map(([, number, prefix]) => number.replace(",", ".") * SCALES[prefix.toLowerCase()]);
const isRange = () => $("frequencies").value.includes(" to ");
const chosen = () => (isRange() ? [] : parse($("frequencies").value));
const binWidth = () => latest.frequencies_hz[1] - latest.frequencies_hz[0];
const chosenAt = (hz) => chosen().find((other) => Math.abs(other - hz) <= binWidth() * 0.99);

const pick = telling(async (hz, isPeak) => {
  if ($("job-fields").disabled) return;
  const known = chosenAt(hz), others = chosen().filter((other) => other !== known);
  if (!known && isPeak && app.bench.receiver === "spectrum") {
    // A line may lie anywhere in its bin, and the scan listens more narrowly.
    picking = true;
    const span = { start: `${Math.max(hz - 2 * binWidth(), hz / 2)} Hz`, stop: `${hz + 2 * binWidth()} Hz` };
    const level = latest.levels[latest.frequencies_hz.indexOf(hz)];
    const closer = await sweep.then(() => call("spectrum", span)).finally(() => (picking = false));
    if (Math.max(...closer.levels) > level - SAME_LINE_DB) [hz] = closer.peaks_hz;
  }
  $("frequencies").value = [...others, ...(known ? [] : [hz])].sort((a, b) => a - b).map((value) => hertz(value, 9)).join(", ");
  tell(`To be measured: ${$("frequencies").value || "nothing yet"}`);
  emit("edited");
});

const chart = new Chart($("spectrum"), (hz, reach) => {
  const nearest = (values) => values.reduce((best, value) => (Math.abs(value - hz) < Math.abs(best - hz) ? value : best), Infinity);
  const peak = nearest([...chosen(), ...latest.peaks_hz]), near = Math.abs(peak - hz) < reach;
  pick(near ? peak : nearest(latest.frequencies_hz), near);
});

function draw() {
  const empty = !app.bench ? "The spectrum appears when a bench is connected." : $("live").checked ? "Sweeping…" : "Tick Live spectrum to listen.";
  const peaks = latest ? latest.peaks_hz.toSorted((a, b) => a - b) : [];
  fill($("peaks"), peaks.map((hz) => [hz, !!chosenAt(hz)]), ([hz, ariaPressed]) =>
    el("button", { ariaPressed, title: "Measure at this peak", onpointerdown: () => pick(hz, true), onclick: (event) => event.detail || pick(hz, true) }, `${ariaPressed ? "✓" : "+"} ${hertz(hz, 5)}`));
  if (!latest) return chart.show({ empty });
  const { frequencies_hz: x, levels: y } = latest, dots = peaks.map((hz) => [hz, y[x.indexOf(hz)]]);
  chart.show({ lines: [{ x, y, colour: BLUE }], label: hertz, unit: "dBm", marks: chosen(), dots });
}

on("bench", () => {
  const { bench } = app, known = parse(bench?.suggested?.frequencies ?? ""), middle = known[0] ?? 100e6;
  const [start, stop] = bench?.receiver === "digitizer" ? [middle - 4e6, middle + 4e6]
    : known.length ? [known[0] / 2, known.at(-1) * 1.5] : [30e6, 1e9];
  Object.assign($("live"), { checked: !!bench && !bench.transmits, disabled: !bench });
  $("live-label").textContent = bench?.transmits ? "Live spectrum (source on, −10 dBm)" : "Live spectrum";
  $("span-start").value = hertz(start);
  $("span-stop").value = hertz(stop);
  latest = null;
  draw();
});
on("edited", draw);
$("live").onchange = draw;
on("stop", () => app.bench?.transmits && ($("live").checked = false));
for (const id of ["span-start", "span-stop"]) $(id).onchange = () => ($("live").checked ||= !!app.bench && !app.bench.transmits);

async function listen() {
  const bench = app.bench;
  try {
    const found = await call("spectrum", { start: $("span-start").value, stop: $("span-stop").value });
    if (bench === app.bench) latest = found;
    draw();
  } catch (error) {
    if (error.kind === "busy" || bench !== app.bench) return;
    $("live").checked = false;
    latest = null;
    draw();
    tell(error.message, true);
  }
}

export async function keepListening() {
  for (;;) {
    const typing = document.activeElement?.id.startsWith("span-"), shown = ["connect", "area"].includes(app.step) && !document.hidden;
    if (app.bench && $("live").checked && shown && !typing && !picking && !app.state.activity) await (sweep = listen());
    await sleep(350);
  }
}
