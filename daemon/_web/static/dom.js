// Building the page from data. Strings only ever become text nodes.

export const $ = (selector) => document.querySelector(selector);

/** `attributes` may be just the class. Children that are null or false are left out, as are such attributes. */
export function element(tag, attributes, ...children) {
  return filled(
    document.createElement(tag),
    typeof attributes === "string" ? { class: attributes || null } : attributes,
    children,
  );
}

export function shape(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const isGiven = (value) => value != null && value !== false;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (isGiven(value)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter(isGiven));
  return node;
}

/** Give `parent` these children, touching only what differs, so that a selection, the focus or a click survives. */
export function show(parent, ...children) {
  patchChildren(parent, element("div", "", ...children));
}

function patchChildren(parent, model) {
  const wanted = [...model.childNodes];
  const ids = new Set(wanted.map((node) => node.id));
  for (const old of [...parent.children]) if (old.id && !ids.has(old.id)) old.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old instanceof Element && old.nodeName === node.nodeName && old.id === node.id) patch(old, node);
    else if (node.id) old.before(node);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patch(old, model) {
  // Whether a fold is open is the reader's choice.
  for (const name of old.getAttributeNames())
    if (name !== "open" && !model.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of model.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patchChildren(old, model);
}

export const dim = (...text) => element("small", "", ...text);
export const note = (...text) => element("p", "note", ...text);
export const line = (...content) => element("div", "", ...content);
export const badge = (text, tone = "") => element("span", `badge ${tone}`, text);
export const toned = (tone, ...text) => element("span", tone, ...text);
export const joined = (items, separator) =>
  items.filter(Boolean).flatMap((item, k) => (k ? [separator, item] : [item]));

/** The daemon's sentences mark a key or a command with backticks. */
export const prose = (text) => text.split(/`([^`]+)`/).map((part, k) => (k % 2 ? element("code", "", part) : part));

export function swatch(colour) {
  return shape("svg", { width: 10, height: 10 }, shape("circle", { cx: 5, cy: 5, r: 4, fill: colour }));
}
