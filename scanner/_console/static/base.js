// Talking to the server, and small helpers. Text reaches the page only as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];
export const sleep = (ms) => new Promise((done) => setTimeout(done, ms));

// What the modules share. `state` is the server's latest word on the bench.
export const app = { step: "connect", state: { findings: [], messages: [] }, bench: null, files: null, keepOuts: [] };
const bus = new EventTarget();
export const on = (name, handle) => bus.addEventListener(name, (event) => handle(event.detail));
export const emit = (name, detail) => bus.dispatchEvent(new CustomEvent(name, { detail }));

if (location.hash.length > 1) {
  localStorage.setItem("token", location.hash.slice(1));
  history.replaceState(null, "", "/");
}
addEventListener("hashchange", () => location.reload());

export async function call(action, body = {}) {
  const headers = { "X-Token": localStorage.getItem("token") ?? "", "Content-Type": "application/json" };
  const response = await fetch(`/api/${action}`, { method: "POST", headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The console does not answer, so this page cannot stop the stage. Look at its terminal.");
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { kind: answer.kind });
  return answer;
}

// Returns null if the operator keeps the file that is in the way.
export async function callAsking(action, body) {
  try {
    return await call(action, body);
  } catch (error) {
    if (error.kind !== "replace") throw error;
    return (await ask(error.message, "Replace")) ? call(action, { ...body, replace: true }) : null;
  }
}

let asked = 0;
export async function refresh() {
  const number = ++asked, state = await call("state");
  const bench = state.bench === app.state.bench ? app.bench : state.bench && (await call("bench"));
  if (number !== asked) return;
  const changed = bench !== app.bench;
  Object.assign(app, { state, bench });
  if (changed) emit("bench");
  emit("state");
}

export async function refreshFiles() {
  app.files = await call("files");
  emit("files");
}

export function go(step) {
  app.step = document.body.dataset.step = step;
  for (const part of all("[data-in]")) part.classList.toggle("away", !part.dataset.in.split(" ").includes(step));
  press("nav button", (button) => button.dataset.go === step);
  emit("step");
}

export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function press(selector, test) {
  for (const button of all(selector)) button.setAttribute("aria-pressed", test(button));
}

// Rebuilds only on a change, so that an open list or a click is not lost to the next update.
export function fill(element, data, build) {
  const key = JSON.stringify(data);
  if (element.filledWith !== key) element.replaceChildren(...data.map(build));
  element.filledWith = key;
}

export function offer(select, pairs, value = select.value) {
  if (document.activeElement === select && select.filledWith === JSON.stringify(pairs) && select.value === String(value)) return;
  fill(select, pairs, ([key, text]) => el("option", { value: key }, text));
  select.value = value;
  if (select.selectedIndex < 0) select.selectedIndex = 0;
}

export function notes(list, entries) {
  fill(list, entries, ([className, text, title]) => el("li", { className }, title ? el("b", {}, title) : "", text));
}

let toastTimer;
export function tell(text, bad = false) {
  Object.assign($("toast"), { textContent: text, hidden: !text, className: bad ? "bad" : "" });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("toast").hidden = true), 3000 + 70 * text.length);
}

export const telling = (action) => async (...values) => {
  try {
    await action(...values);
  } catch (error) {
    tell(error.message, true);
  }
};

// A bar and not a dialog, which would cover the stop.
let settle = null;
export const dismiss = () => settle?.(false);
export function ask(text, yes) {
  dismiss();
  $("question-text").textContent = text;
  $("yes").textContent = yes;
  $("question").hidden = false;
  return new Promise((resolve) => {
    settle = (answer) => {
      $("question").hidden = true;
      resolve(answer);
    };
    $("yes").onclick = () => settle(true);
    $("no").onclick = dismiss;
  });
}

export const round = (value, decimals = 1) => Number(value.toFixed(decimals)) + 0;

export function hertz(hz, digits = 7) {
  const [scale, unit] = hz >= 1e9 ? [1e9, "GHz"] : hz >= 1e6 ? [1e6, "MHz"] : hz >= 1e3 ? [1e3, "kHz"] : [1, "Hz"];
  return `${Number((hz / scale).toPrecision(digits))} ${unit}`;
}

export function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
