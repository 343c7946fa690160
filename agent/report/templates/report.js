// Follows zone.js and charts.js in the same script. Plots are drawn as they come into view, or for printing.

const waiting = new Map(), drawn = new Map();

function reveal(element) {
  if (!waiting.has(element)) return;
  draw(element, waiting.get(element));
  drawn.set(element, waiting.get(element));
  waiting.delete(element);
}

const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => reveal(entry.target)),
  { rootMargin: "400px" },
);

for (const element of document.querySelectorAll(".plot")) {
  const figure = JSON.parse(element.previousElementSibling.textContent);
  element.style.height = `${heightOf(element, figure)}px`;
  waiting.set(element, figure);
  watcher.observe(element);
}

const zoneButton = document.querySelector("#zone");
zoneButton.hidden = false;
zoneButton.addEventListener("click", () => {
  zone.local = !zone.local;
  zoneButton.textContent = zone.local ? "Show UTC" : "Show local time";
  const name = zone.local ? Intl.DateTimeFormat().resolvedOptions().timeZone : "UTC";
  document.querySelector("#zone-name").textContent = `all times are ${name}`;
  for (const time of document.querySelectorAll("time")) {
    time.textContent = wallClock(Date.parse(time.dateTime) / 1000).slice(0, 19).replace("T", " ");
  }
  drawn.forEach((figure, element) => draw(element, figure));
});

addEventListener("beforeprint", () => {
  [...waiting.keys()].filter((element) => !element.closest("details:not([open])")).forEach(reveal);
});
