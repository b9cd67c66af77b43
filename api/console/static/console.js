// Every page works without this script. It adds live updates, local times, errors beside their
// form, chart read-outs and a few keys.
"use strict";

const POLL_MS = 5000;
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const parse = (html) => new DOMParser().parseFromString(html, "text/html");

// Times

const style = (dateStyle, timeStyle) => new Intl.DateTimeFormat(undefined, { dateStyle, timeStyle });
const styles = { brief: style("medium", "short"), exact: style("medium", "medium") };
const full = style("full", "long");

function localize(within) {
  for (const time of all("time", within)) {
    const moment = new Date(time.dateTime);
    time.title = full.format(moment);
    if ("local" in time.dataset) time.textContent = styles[time.dataset.local].format(moment);
  }
  // A form proposes to read times in the zone in which the page shows them.
  for (const zone of all("[data-zone]", within)) zone.defaultValue = full.resolvedOptions().timeZone;
  return within;
}

// Live updates

let paused = false;

function showLive(text, tone) {
  const button = document.getElementById("live");
  if (!button) return;
  button.hidden = !document.querySelector("[data-live]");
  button.textContent = text;
  button.className = `live ${tone}`;
  button.title = paused ? "Resume live updates" : "Pause live updates";
}

// Replacing a region would take away what a person is doing in it.
function inUse(region) {
  const selection = getSelection();
  return (
    region.querySelector(":focus-visible, select:focus, :popover-open, input:checked:not(.dialog *), .chart:hover") ||
    all("input:not([type=hidden], .dialog *)", region).some((box) => box.value !== box.defaultValue) ||
    (!selection.isCollapsed && selection.containsNode(region, true))
  );
}

function replaceRegions(fresh) {
  for (const region of all("[data-live]")) {
    const next = fresh.getElementById(region.id);
    if (!next || next.isEqualNode(region) || inUse(region)) continue;
    const scrolled = all(".scroll", region).map((box) => box.scrollLeft);
    region.replaceWith(next);
    all(".scroll", next).forEach((box, n) => (box.scrollLeft = scrolled[n] ?? 0));
  }
}

async function refresh() {
  try {
    const response = await fetch(location.href, {
      headers: { "X-Waypost-Poll": "1" },
      signal: AbortSignal.timeout(20000),
    });
    if (response.redirected) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const fresh = localize(parse(await response.text()));
    if (paused) return;
    replaceRegions(fresh);
    showLive("Live", "good");
  } catch {
    showLive("Not updating", "bad");
  }
}

async function poll() {
  if (!paused && !document.hidden && document.querySelector("[data-live]")) await refresh();
  setTimeout(poll, POLL_MS);
}

// Forms

function showProblem(form, problem) {
  if (form.matches(".stack")) form.insertBefore(problem, form.querySelector(":scope > :not(input, h2)"));
  else document.querySelector(".top").after(problem);
  problem.scrollIntoView({ block: "nearest" });
}

// A preview stands below its form, which keeps its input and its file.
function showResult(form, result) {
  form.closest(".card").after(result);
  result.scrollIntoView({ block: "nearest" });
}

function unreachable() {
  return Object.assign(document.createElement("p"), {
    className: "callout bad",
    role: "alert",
    textContent: "The server did not answer. Check whether it took effect before you try again.",
  });
}

// Sent from here, a refused form keeps its input, and reloading a page never sends it again.
async function send(form, button) {
  const fields = new FormData(form, button);
  const body = form.enctype === "multipart/form-data" ? fields : new URLSearchParams(fields);
  const address = button?.getAttribute("formaction") ?? form.getAttribute("action");
  all("[data-problem], [data-result]").forEach((old) => old.remove());
  if (button) button.disabled = true;
  try {
    const headers = { "X-Waypost-Form": "1" };
    const response = await fetch(address, { method: "POST", headers, body });
    if (response.status === 204) return location.assign(response.headers.get("Location"));
    const answer = localize(parse(await response.text()));
    if (!response.ok) return showProblem(form, answer.querySelector("[data-problem]"));
    const result = answer.querySelector("[data-result]");
    if (result) return showResult(form, result);
    document.querySelector("main").replaceWith(answer.querySelector("main"));
    document.querySelector("[data-copy]")?.focus();
  } catch {
    const problem = unreachable();
    problem.dataset.problem = "";
    showProblem(form, problem);
  } finally {
    if (button) button.disabled = false;
  }
}

document.addEventListener("submit", (event) => {
  if (event.target.getAttribute("method") !== "post") return;
  event.preventDefault();
  const question = event.submitter?.dataset.confirm;
  if (!question || confirm(question)) send(event.target, event.submitter);
});

function focusDialog(event) {
  const dialog = event.target;
  if (event.newState !== "open" || dialog.contains(document.activeElement)) return;
  dialog.querySelector("input:not([type=hidden]), select, button")?.focus();
}
document.addEventListener("toggle", focusDialog, true);

async function copy(button) {
  const code = button.previousElementSibling;
  getSelection().selectAllChildren(code);
  try {
    await navigator.clipboard.writeText(code.textContent);
    button.textContent = "Copied";
  } catch {
    // Browsers keep the clipboard from pages that come over plain HTTP.
    button.textContent = "Selected";
  }
}

document.addEventListener("click", ({ target }) => {
  if (target.matches("[data-copy]")) copy(target);
  if (target.id === "live") {
    paused = !paused;
    showLive(paused ? "Paused" : "Live", paused ? "" : "good");
  }
});

// Charts

function choose(chart, slot) {
  chart.querySelector(".chosen")?.classList.remove("chosen");
  slot?.classList.add("chosen");
  chart.querySelector("output").textContent = slot?.dataset.text ?? "";
}

document.addEventListener("pointerover", ({ target }) => {
  for (const chart of all(".chart")) {
    if (chart.contains(target) && target.matches(".slot")) choose(chart, target);
    else if (chart !== document.activeElement) choose(chart, null);
  }
});

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
  const search = document.querySelector("input[type=search]");
  if (step && target.matches(".chart")) {
    const slots = all(".slot", target);
    const at = slots.indexOf(target.querySelector(".chosen"));
    choose(target, at < 0 ? slots.at(-1) : (slots[at + step] ?? slots[at]));
  } else if (key === "/" && search && !target.matches("input, select, textarea")) {
    event.preventDefault();
    search.focus();
  }
});

// On a phone, the current section and tab may lie beyond the edge.
for (const current of all("nav [aria-current]")) {
  const bar = current.parentElement;
  bar.scrollLeft = current.offsetLeft - (bar.clientWidth - current.offsetWidth) / 2;
}
localize(document);
showLive("Live", "good");
setTimeout(poll, POLL_MS);
