// Elements are made here alone. A string among the children is always text, never markup.

/** An attribute that is false or absent is left out, and so is such a child. */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (isGiven(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter(isGiven));
  return element;
}

const isGiven = (value) => value !== false && value !== null && value !== undefined;

/** Gives `parent` these children by changing only what differs, so that focus and selection last. No listener moves. */
export function patch(parent, ...children) {
  const wanted = [...h("div", {}, children).childNodes];
  wanted.forEach((next, index) => {
    const present = parent.childNodes[index];
    if (!present) parent.append(next);
    else if (present.nodeName !== next.nodeName) present.replaceWith(next);
    else if (!present.isEqualNode(next)) adopt(present, next);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function adopt(present, next) {
  if (present instanceof Text) {
    present.data = next.data;
    return;
  }
  for (const name of present.getAttributeNames()) if (!next.hasAttribute(name)) present.removeAttribute(name);
  for (const { name, value } of next.attributes) present.setAttribute(name, value);
  patch(present, ...next.childNodes);
}

/** `columns` maps each heading to what makes its cell from an item. A narrow screen shows each row as a card. */
export function table(columns, items) {
  const entries = Object.entries(columns).filter(([, cell]) => cell);
  const row = (item) => h("tr", {}, entries.map(([name, cell]) => h("td", { "data-column": name }, cell(item))));
  return h("table", {},
    h("thead", {}, h("tr", {}, entries.map(([name]) => h("th", { scope: "col" }, name)))),
    h("tbody", {}, items.map(row)));
}

export const note = (...text) => h("p", { class: "note" }, text);

export const problem = (...text) => h("p", { class: "problem", role: "alert" }, text);

export const badge = (text, kind = text) => h("span", { class: "badge", "data-kind": kind }, text);

/** Beside a text that says the same. */
export const bar = (value, max) => h("progress", { value, max, "aria-hidden": "true" });

export const jobLink = (id, name) => h("a", { href: `#/jobs/${encodeURIComponent(id)}` }, h("bdi", {}, name || id));

export const section = (id, title, ...children) => h("section", { id }, h("h2", {}, title), children);
