// Puts text on the page. Everything goes in through textContent, so that a feed cannot write markup.

export const byId = (id) => document.getElementById(id);

// `content` is text, or a list of elements and texts.
export function element(tag, content = "", className = "") {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...[content].flat());
  return made;
}

// Leaving unchanged text alone keeps a selection in it, and keeps a screen reader quiet.
export function say(target, text) {
  const node = typeof target === "string" ? byId(target) : target;
  if (node.textContent !== text) node.textContent = text;
}

export function replace(id, children) {
  const now = byId(id).children;
  if (now.length !== children.length || children.some((child, index) => !child.isEqualNode(now[index]))) byId(id).replaceChildren(...children);
}

export function signed(node, { sign, colour }) {
  node.dataset.sign = sign;
  node.style.setProperty("--colour", colour);
  return node;
}

// Text whose length changes from dwell to dwell keeps the most room that it has had, so that the pictures hold still.
export function holdHeights(afresh) {
  const nodes = [...document.querySelectorAll(".steady")];
  if (afresh) for (const node of nodes) node.style.minHeight = "";
  const heights = nodes.map((node) => `${node.getBoundingClientRect().height}px`);
  nodes.forEach((node, index) => (node.style.minHeight = heights[index]));
}

export const listed = (...parts) => parts.filter(Boolean).join(", ");
export const sentences = (...parts) => parts.filter(Boolean).join(" ");
