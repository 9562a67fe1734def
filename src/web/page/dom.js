// Everything that comes from the gateway is set as text, never as markup.

/** @param {string} id */
export const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} className @param {...(Node | string)} children */
export function make(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** Changes only what differs, so that a button is never replaced under a finger.
 * @param {Node} parent @param {Node[]} wanted */
export function patch(parent, wanted) {
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(node);
    else if (old instanceof Element && node instanceof Element && old.tagName === node.tagName) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {string[]} headings @param {[string, ...(Node | string)[]][]} rows Each starts with its class.
 * @param {string} ifEmpty */
export function table(headings, rows, ifEmpty) {
  if (!rows.length) return make("p", "", ifEmpty);
  const body = rows.map(([className, ...cells]) => make("tr", className, ...cells.map((cell) => make("td", "", cell))));
  return make("table", "", make("tr", "", ...headings.map((heading) => make("th", "", heading))), ...body);
}
