// Follows charts.js in the same script. Plots are drawn as they come into view, or for printing.

const waiting = new Map();

function reveal(element) {
  if (!waiting.has(element)) return;
  draw(element, waiting.get(element));
  waiting.delete(element);
}

const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => reveal(entry.target)),
  { rootMargin: "400px" },
);

for (const element of document.querySelectorAll(".plot")) {
  const figure = JSON.parse(element.previousElementSibling.textContent);
  element.style.height = `${heightOf(figure)}px`;
  waiting.set(element, figure);
  watcher.observe(element);
}

addEventListener("beforeprint", () => {
  [...waiting.keys()].filter((element) => !element.closest("details:not([open])")).forEach(reveal);
});
