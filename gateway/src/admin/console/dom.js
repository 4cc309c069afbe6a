// The only way in which the console makes elements. Strings become text nodes, so a key or label is never markup.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element[name] = value;
    // Through the object model, since the content security policy forbids the attribute.
    else if (name === "style") element.style.cssText = value;
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false && child !== ""));
  return element;
}

// h("a.button.primary", { href }, "text", ...)
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  if (classes.length) element.className = classes.join(" ");
  return build(element, attributes, children);
}

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes the children of `live` like those of `fresh` in place, so that a refresh keeps focus, selection and typing.
export function update(live, fresh) {
  const wanted = [...fresh.childNodes];
  while (live.childNodes.length > wanted.length) live.lastChild.remove();
  wanted.forEach((next, index) => {
    const node = live.childNodes[index];
    if (!node) {
      live.append(next);
    } else if (node.nodeName !== next.nodeName || node.dataset?.key !== next.dataset?.key) {
      // A row that has come to show something else must not inherit the focus.
      node.replaceWith(next);
    } else if (node.nodeType === Node.TEXT_NODE) {
      if (node.data !== next.data) node.data = next.data;
    } else {
      for (const name of node.getAttributeNames()) if (!next.hasAttribute(name)) node.removeAttribute(name);
      for (const { name, value } of next.attributes) {
        if (node.getAttribute(name) === value) continue;
        if (name === "style") node.style.cssText = value;
        else node.setAttribute(name, value);
      }
      node.onclick = next.onclick;
      node.onsubmit = next.onsubmit;
      update(node, next);
    }
  });
}
