// A long list with a search, a page at a time.

import { h, note, patch } from "./dom.js";
import { number } from "./words.js";

const SIZE = 50;

/**
 * `load` takes {offset, size, search} and gives {total, content}. `hint` says what the search looks at, and `empty`
 * stands for a list without any items.
 */
export function listing({ title, hint, empty, poller, load }) {
  document.title = `${title} · sla2`;
  let page = { offset: 0, size: SIZE, search: "" };
  const turnTo = (changes) => {
    page = { ...page, ...changes };
    refresh();
  };
  const search = h("input", {
    type: "search", placeholder: hint, "aria-label": hint, maxlength: 200,
    input: () => turnTo({ offset: 0, search: search.value.trim() }),
  });
  const earlier = h("button", { click: () => turnTo({ offset: Math.max(0, page.offset - SIZE) }) }, "Previous");
  const later = h("button", { click: () => turnTo({ offset: page.offset + SIZE }) }, "Next");
  const place = h("span");
  const pages = h("div", { class: "pages", hidden: true }, earlier, place, later);
  const items = h("div", { id: "items" });

  const { trouble, refresh } = poller.every(() => (page.search ? 5 : 2), async () => {
    const asked = page;
    const { total, content } = await load(asked);
    if (asked !== page) return;
    const last = Math.max(0, Math.ceil(total / SIZE) - 1) * SIZE;
    if (page.offset > last) return turnTo({ offset: last });
    patch(items, total > 0 ? content : note(page.search ? "Nothing matches." : empty));
    patch(place, `${number(page.offset + 1)} to ${number(Math.min(total, page.offset + SIZE))} of ${number(total)}`);
    pages.hidden = total <= SIZE;
    earlier.disabled = page.offset === 0;
    later.disabled = page.offset + SIZE >= total;
  });
  return h("div", {}, h("div", { class: "title" }, h("h1", {}, title), search), trouble, items, pages);
}
