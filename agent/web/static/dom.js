// Builds and updates elements. Strings only ever become text nodes, so no name can carry markup.

export function h(selector, attributes = {}, ...children) {
  const [name, ...classes] = selector.split(".");
  const element = document.createElement(name);
  if (classes.length) element.className = classes.join(" ");
  for (const [key, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(key, value);
  }
  element.append(...present(children));
  return element;
}

const present = (nodes) => nodes.flat(Infinity).filter((node) => node || node === 0);

// Changes only what differs, so that focus, selected text and a click in progress survive.
// An element marked data-own keeps its contents: a plot, or a field being typed in.
export function update(parent, ...children) {
  const wanted = present(children).map((node) => (node instanceof Node ? node : new Text(node)));
  const keys = new Set(wanted.map(keyOf));
  [...parent.childNodes].filter((old) => !keys.has(keyOf(old))).forEach((old) => old.remove());
  wanted.forEach((fresh, i) => {
    const old = parent.childNodes[i];
    if (old && keyOf(old) === keyOf(fresh)) patch(old, fresh);
    else parent.insertBefore(fresh, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? node.dataset?.own ?? ""}`;

function patch(old, fresh) {
  if (old.dataset?.own || old.isEqualNode(fresh)) return;
  if (old instanceof Text) {
    old.data = fresh.data;
    return;
  }
  old.getAttributeNames().filter((name) => !fresh.hasAttribute(name)).forEach((name) => old.removeAttribute(name));
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  update(old, [...fresh.childNodes]);
}
