// The pieces that pages are made of.

import { h } from "./dom.js";
import { capital, visible } from "./format.js";

export const address = (page, parameters = {}) => {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)).toString();
  return `#/${page}${query && `?${query}`}`;
};

export const link = (page, parameters, ...children) => h("a", { href: address(page, parameters) }, children);

export const barcodeLink = (barcode) => h("a.barcode", { href: address("cartridge", { barcode }) }, barcode);

export const heading = (title, ...actions) =>
  h("header.page-heading", {}, h("h1", { tabindex: -1 }, title), h(".actions", {}, actions));

export const card = (title, ...children) => h("section.card", {}, title && h("h2", {}, title), children);

// The tone is good, busy, warning, critical or plain.
export const badge = (tone, text) => h(`span.badge.${tone}`, {}, text);

export const empty = (text) => h("p.empty", {}, text);

export const muted = (...children) => h("span.muted", {}, children);

// A message from the server, with the commands that it names set apart.
export const prose = (text) =>
  visible(text)
    .split(/`(tapewell [^`]*)`/)
    .map((part, index) => (index % 2 ? h("code", {}, part) : part));

export const button = (label, onclick, style = "plain") => h(`button.${style}`, { type: "button", onclick }, label);

export const percent = (part, whole) => (whole ? Math.min(100, (100 * part) / whole) : 0);

// Each of `parts` is [amount, tone], and they are stacked from the left.
export function meter(label, whole, ...parts) {
  const filled = Math.round(
    percent(
      parts.reduce((sum, [amount]) => sum + amount, 0),
      whole,
    ),
  );
  const bars = parts.map(
    ([amount, tone]) => amount > 0 && h(`span.${tone}`, { style: `width: ${percent(amount, whole)}%` }),
  );
  return h(".meter", { role: "meter", "aria-label": label, "aria-valuenow": filled }, bars);
}

export const figure = (label, value, ...details) =>
  h(
    "section.card.figure",
    {},
    h("h2", {}, label),
    h("p.value", {}, value),
    details.map((detail) => detail && h(".detail", {}, detail)),
  );

export const facts = (...pairs) =>
  h(
    "dl.facts",
    {},
    pairs.filter((pair) => pair && pair[1] != null).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );

// Each of `columns` is [heading, item => cell, class]. The first cell's text tells one row from another.
export function table(items, columns, whenEmpty) {
  if (!items.length) return empty(whenEmpty);
  const row = (item) => {
    const cells = columns.map(([, cell, style]) => h("td", { class: style }, cell(item)));
    return h("tr", { "data-key": cells[0].textContent }, cells);
  };
  const head = columns.map(([title, , style]) => h("th", { scope: "col", class: style }, title));
  return h(".scroll", {}, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, items.map(row))));
}

export const PAGE_SIZE = 100;

export const pager = (page, parameters, after, next) =>
  (after || next) &&
  h(
    "nav.pager",
    { "aria-label": "Pages" },
    after && link(page, parameters, "First page"),
    next && link(page, { ...parameters, after: next }, "Next page"),
  );

export const field = (label, control, hint) =>
  h("label.field", {}, h("span", {}, label), control, hint && h("small", {}, hint));

export const input = (name, attributes) =>
  h("input", { name, autocomplete: "off", spellcheck: "false", ...attributes });

// Each of `options` is [value, label].
export const select = (name, options, chosen) =>
  h(
    "select",
    { name },
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );

export const checkbox = (name, label, checked) =>
  h("label.check", {}, input(name, { type: "checkbox", checked }), label);

export function announce(text) {
  const note = h("p", {}, text);
  document.getElementById("announcer").replaceChildren(note);
  setTimeout(() => note.remove(), 6000);
}

// A modal form. `submit` gets its fields; if that throws, the form stays open and shows why.
export function dialog({ title, body, action, danger, submit }) {
  const problem = h("p.problem", { role: "alert" });
  const confirm = h(`button.${danger ? "danger" : "primary"}`, {}, action);
  const onsubmit = async (event) => {
    event.preventDefault();
    if (confirm.ariaBusy === "true") return;
    confirm.ariaBusy = "true";
    try {
      await submit?.(Object.fromEntries(new FormData(event.target)));
      box.close();
      dispatchEvent(new Event("refresh"));
    } catch (error) {
      problem.textContent = capital(error.message);
    }
    confirm.ariaBusy = "false";
  };
  const buttons = h(".actions", {}, submit && button("Cancel", () => box.close()), confirm);
  const form = h("form", { onsubmit }, h("h2", {}, title), body, problem, buttons);
  const box = h("dialog", { "aria-label": title, onclose: () => box.remove() }, form);
  document.body.append(box);
  box.showModal();
}
