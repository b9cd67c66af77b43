// Light or dark: the system's choice, until the switch is used. Runs before the first paint.
(() => {
  const root = document.documentElement;
  try {
    root.dataset.theme = localStorage.getItem("waypost-theme") ?? "";
  } catch {
    // Storage is blocked: the system's choice holds.
  }
  document.addEventListener("click", (event) => {
    if (!event.target.closest("[data-theme-switch]")) return;
    const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
    root.dataset.theme = (root.dataset.theme || system) === "dark" ? "light" : "dark";
    localStorage.setItem("waypost-theme", root.dataset.theme);
  });
})();
