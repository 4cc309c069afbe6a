// Signs in, draws the frame, and keeps the current page fresh. A page is an async function from the address's
// parameters to its elements.

import { SignedOut, accessKey, get, signIn, signOut } from "./api.js";
import { h, svg, update } from "./dom.js";
import { capital } from "./format.js";
import { PAGES, SECTIONS } from "./pages.js";
import { address, button, card, field, heading, input } from "./parts.js";

const REFRESH_MILLISECONDS = 2000;
const app = document.getElementById("app");
let timer;
// Counts draws, so that a slow answer cannot replace a newer one.
let draws = 0;
let shownAddress;

// The span of the charts is a setting of a page, not another page.
const place = () => location.hash.replace(/\?span=.*/, "").replace(/^$/, "#/overview");

const brand = () => h(".brand", {}, h("img", { src: "/console/icon.svg", alt: "", width: 28, height: 28 }), "Tapewell");

function showSignIn(reason) {
  const problem = h("p.problem", { role: "alert" }, reason);
  const onsubmit = async (event) => {
    event.preventDefault();
    const { access, secret } = Object.fromEntries(new FormData(event.target));
    try {
      await signIn(access.trim(), secret.trim());
      await draw();
    } catch (error) {
      problem.textContent = error.message;
    }
  };
  const form = h(
    "form",
    { onsubmit },
    h("h1", {}, "Sign in"),
    field("Access key", input("access", { required: true, autocomplete: "username" })),
    field("Secret key", input("secret", { required: true, type: "password", autocomplete: "current-password" })),
    problem,
    h("button.primary", {}, "Sign in"),
    h(
      "small",
      {},
      "Use an admin key. Unless you set your own, the first is in root-key.json in the server's data directory.",
    ),
  );
  document.title = "Sign in · Tapewell";
  shownAddress = undefined;
  app.replaceChildren(h("main.sign-in", {}, brand(), card(null, form)));
  form.elements.access.focus();
}

const closeDialogs = () => document.querySelectorAll("dialog").forEach((dialog) => dialog.close());

function leave(reason) {
  draws++;
  clearTimeout(timer);
  signOut();
  closeDialogs();
  showSignIn(reason);
}

const isDark = () =>
  localStorage.theme ? localStorage.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;

function switchTheme() {
  document.documentElement.dataset.theme = localStorage.theme = isDark() ? "light" : "dark";
  draw();
}

function frame(site, section, content) {
  const links = SECTIONS.map(([name, icon]) => {
    const picture = svg("svg", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: icon }));
    return h("a", { href: address(name), "aria-current": name === section && "page" }, picture, capital(name));
  });
  const footer = h(
    "footer",
    {},
    h("p", {}, site && [`${site.node} · version ${site.version}`, h("br")], accessKey()),
    h(
      ".actions",
      {},
      button(isDark() ? "Light" : "Dark", switchTheme),
      button("Sign out", () => leave()),
    ),
  );
  return h(
    ".frame",
    {},
    button("Skip to the content", focusHeading, "skip"),
    h("aside.side", {}, h("div", {}, brand(), h("nav", { "aria-label": "Sections" }, links), footer)),
    h("main", { "data-key": place() }, content),
  );
}

const focusHeading = () => app.querySelector("h1")?.focus();

async function draw() {
  clearTimeout(timer);
  if (!accessKey()) return showSignIn();
  const [thisDraw, isNew] = [++draws, shownAddress !== place()];
  const [name, query] = location.hash.slice(2).split(/\?(.*)/);
  const [section, page] = PAGES.get(name) ?? PAGES.get("overview");
  let site, content, failure;
  try {
    site = await get("/site");
    content = await page(Object.fromEntries(new URLSearchParams(query)), site);
  } catch (error) {
    failure = error;
  }
  if (thisDraw !== draws) return;
  if (failure instanceof SignedOut) return leave(failure.message);

  if (failure && !isNew && !app.querySelector(".unavailable")) {
    // Old figures must not pass for current ones.
    if (!app.querySelector(".stale"))
      app.append(h("p.stale", { role: "alert" }, `This page is out of date. ${capital(failure.message)}`));
  } else {
    content ??= [heading("Not available"), card(null, h("p.problem.unavailable", {}, capital(failure.message)))];
    update(app, h("div", {}, frame(site, section, content)));
    document.title = `${app.querySelector("h1").textContent} · Tapewell`;
  }
  if (isNew) {
    shownAddress = place();
    scrollTo(0, 0);
    focusHeading();
  }
  if (!document.hidden) timer = setTimeout(draw, REFRESH_MILLISECONDS);
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
addEventListener("hashchange", closeDialogs);
for (const event of ["hashchange", "refresh", "visibilitychange"]) addEventListener(event, () => accessKey() && draw());
draw();
