// Building and updating elements. Strings only ever become text nodes and attribute values.

const SVG_TAGS = new Set(["svg", "path", "line"]);

export const byId = (id) => document.getElementById(id);

/** An element from `tag.class.class`, its attributes or `on…` handlers if any, and its children. */
export function h(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const properties = children[0]?.constructor === Object ? children.shift() : {};
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("on")) element[key] = value;
    else if (value !== undefined) element.setAttribute(key, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child !== false && (child ?? "") !== ""));
  return element;
}

/**
 * Gives `parent` these children, and keeps each element that has the same tag and `data-key`. So focus and
 * selections last through a refresh, and a button never comes to stand for something else under a click.
 */
export function update(parent, children) {
  const keyOf = (node, index) => `${node.nodeName} ${node.dataset?.key ?? index}`;
  const wanted = new Set(children.map(keyOf));
  const kept = new Map();
  [...parent.childNodes].forEach((node, index) => {
    const key = keyOf(node, index);
    if (wanted.has(key) && !kept.has(key)) kept.set(key, node);
    else node.remove();
  });
  children.forEach((fresh, index) => {
    const old = kept.get(keyOf(fresh, index));
    kept.delete(keyOf(fresh, index));
    if (old) patch(old, fresh);
    const [node, present] = [old ?? fresh, parent.childNodes[index] ?? null];
    if (node !== present) parent.insertBefore(node, present);
  });
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "data-open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  old.onclick = fresh.onclick;
  update(old, [...fresh.childNodes]);
}

/** Resolves to whether the user agrees. */
export function confirmed(title, text, verb) {
  const dialog = byId("confirm");
  dialog.querySelector("h2").textContent = title;
  dialog.querySelector("p").textContent = text;
  byId("confirm-yes").textContent = verb;
  dialog.showModal();
  return new Promise((resolve) => {
    const answer = (agrees) => () => {
      resolve(agrees);
      dialog.close();
    };
    byId("confirm-yes").onclick = answer(true);
    byId("confirm-no").onclick = dialog.oncancel = answer(false);
  });
}

let toastTimer;

export function toast(text, tone) {
  Object.assign(byId("toast"), { textContent: text, className: tone, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), 6000);
}
