// Data reaches the page only as text nodes, and rows are kept, so that focus survives a refresh.

export const find = (selector, within = document) => within.querySelector(selector);

export const copyOf = (id) => () => find(id).content.firstElementChild.cloneNode(true);

export const make =
  (tag, className = "") =>
  () =>
    Object.assign(document.createElement(tag), { className });

/** Set an element's text, and the tone (good, warn or bad) that the style sheet colours it by. */
export function write(element, text, tone = "") {
  if (element.textContent !== text) element.textContent = text;
  if ((element.dataset.tone ?? "") !== tone) element.dataset.tone = tone;
}

export function fill(bar, part, whole) {
  bar.style.width = `${whole > 0 ? Math.min(Math.max(part / whole, 0), 1) * 100 : 0}%`;
}

/** Make the children of `parent` match `items`. Each child holds its own as `item`. */
export function mirror(parent, items, keyOf, create, update) {
  const focused = document.activeElement;
  const keys = new Set(items.map(keyOf));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (keys.has(keyOf(child.item))) kept.set(keyOf(child.item), child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  for (const item of items) {
    const child = kept.get(keyOf(item)) ?? create();
    child.item = item;
    update(child, item);
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  if (focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/** `mirror` for items that have no key but their place. */
export function repeat(parent, items, create, update) {
  const placed = [...items.entries()];
  mirror(
    parent,
    placed,
    ([place]) => place,
    create,
    (child, [, item]) => update(child, item),
  );
}
