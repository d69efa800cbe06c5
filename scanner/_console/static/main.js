// The frame of the page: steps, status, prompts and the stop.
import { $, all, app, call, dismiss, emit, go, on, refresh, refreshFiles, sleep, tell, telling } from "./base.js";
import "./area.js";
import { keepWatching } from "./scan.js";
import { keepListening } from "./spectrum.js";

const stop = telling(async () => {
  const sent = call("stop");
  emit("stop");
  dismiss();
  await sent;
  const others = app.state.activity !== "scanning" && (await call("files", { settings: false })).scans.some((scan) => scan.state === "running" && scan.file !== app.state.scan?.file);
  tell(others ? "A scan from the command line is not stopped from here. Press Ctrl-C in its terminal." : "Stop sent.", others);
  await refresh();
});
$("stop").onpointerdown = stop;
$("stop").onclick = (event) => event.detail || stop();
addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && stop(), true);

for (const button of all("nav button")) {
  button.onclick = telling(async () => {
    go(button.dataset.go);
    await refreshFiles();
  });
}
$("toast").onclick = () => tell("");
on("step", () => tell(""));
$("prompt-done").onclick = telling(() => call("answer", { number: app.state.scan.prompt?.number ?? 0 }).then(refresh));

on("state", () => {
  const { bench, state: { activity, scan } } = app, prompt = scan?.prompt;
  const doing = activity === "scanning" && scan.total ? (scan.phase === "finishing" ? "finishing" : `${scan.phase === "paused" ? "paused at" : "scanning"} ${scan.done} of ${scan.total}`) : activity || (bench ? "at rest" : "");
  $("status").textContent = [bench?.name ?? "Not connected", prompt ? "waiting for you" : doing].filter(Boolean).join(" · ");
  document.title = prompt ? "Waiting for you · nfscan" : activity === "scanning" ? `${doing} · nfscan` : "nfscan console";
  $("prompt").hidden = !prompt;
  $("prompt-text").textContent = prompt?.text ?? "";
});

async function keepUp() {
  for (let first = true; ; await sleep(app.state.activity ? 200 : 500)) {
    try {
      if (first) await refreshFiles();
      await refresh();
      if (first) {
        const running = app.state.activity === "scanning" ? app.state.scan : !app.bench && app.files.scans.find((scan) => scan.state === "running" && scan.age_s < 600);
        if (running) {
          emit("watch", running.file);
          go("scan");
        }
      }
      first = false;
      $("lost").hidden = true;
    } catch (error) {
      Object.assign($("lost"), { textContent: error.message, hidden: false });
    }
  }
}

go("connect");
emit("bench");
keepUp();
keepListening();
keepWatching();
