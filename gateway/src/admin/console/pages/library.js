import { get } from "../api.js";
import { h } from "../dom.js";
import { count, date, rate, size, visible, words } from "../format.js";
import { address, badge, barcodeLink, button, card, heading, link, meter, muted, percent, table } from "../parts.js";
import { clean, enable, takeIn, verify } from "../upkeep.js";
import { librariesOf } from "./peers.js";

const TONES = { open: "busy", formatting: "busy", full: "good", suspect: "critical", foreign: "warning" };

export const tone = (state) => TONES[state] ?? "plain";

export const stateBadge = (state) => badge(tone(state), words(state));

export const fill = ({ barcode, state, used_bytes, capacity_bytes }) =>
  meter(`Used of ${barcode}`, capacity_bytes, [used_bytes, tone(state)]);

export const isInside = ({ place }) => Boolean(place) && !place.mail_slot;

export function placeOf({ library, place, location }) {
  if (!place) return location ? `Out: ${visible(location)}` : "Not in a library";
  const [kind, which] =
    typeof place === "string" ? [place === "picker" ? "robot" : place, ""] : Object.entries(place)[0];
  return `${library}, ${kind.replace("_", " ")} ${which}`;
}

export async function library() {
  const [status, cartridges, throughput] = await Promise.all([
    get("/status"),
    get("/cartridges"),
    get("/throughput", { seconds: 0 }),
  ]);
  const ifFormatted = (field) => (cartridge) => (cartridge.capacity_bytes ? size(cartridge[field]) : "");
  const columns = [
    ["Barcode", (cartridge) => barcodeLink(cartridge.barcode)],
    ["State", (cartridge) => stateBadge(cartridge.state)],
    ["Place", placeOf],
    ["Pool", (cartridge) => cartridge.pool],
    ["Fill", fill],
    ["Used", ifFormatted("used_bytes"), "number"],
    ["Live", ifFormatted("live_bytes"), "number"],
    ["Last written", (cartridge) => cartridge.written_at && date(cartridge.written_at), "number"],
  ];
  return [
    heading(
      "Library",
      button("Take in the mail slots…", takeIn),
      button("Verify everything…", () => verify({ all: true })),
    ),
    librariesOf(status).map((library) => cabinet(library, cartridges, throughput.drives)),
    card("Cartridges", table(cartridges, columns, "No cartridge has been seen yet.")),
  ];
}

// One library, as its drives and up to `most` of its slots.
export function cabinet(library, cartridges, rates, most = Infinity) {
  const here = cartridges.filter((cartridge) => cartridge.library === library.name && cartridge.place);
  const bySlot = new Map(here.map((cartridge) => [cartridge.place.slot, cartridge]));
  const slots = Array.from({ length: Math.min(library.slots, most) }, (_, index) =>
    slot(`Slot ${index + 1}`, bySlot.get(index + 1)),
  );
  const mail = here
    .filter(({ place }) => place.mail_slot)
    .map((cartridge) => slot(`Mail slot ${cartridge.place.mail_slot}`, cartridge));
  const drives = library.drives.map((each) =>
    drive(
      each,
      cartridges.find(({ barcode }) => barcode === each.barcode),
      rates[`${library.name}/${each.name}`],
      most === Infinity,
    ),
  );
  return card(
    null,
    h(
      "header",
      {},
      h("h2", {}, `Library ${library.name}`),
      muted(`${count(library.cartridges, "cartridge")}, ${count(library.slots, "slot")}`),
    ),
    h(".drives", {}, drives),
    h("ul.slots", { "aria-label": "Slots" }, slots, mail),
    library.slots > most && link("library", {}, `All ${count(library.slots, "slot")}`),
  );
}

function drive({ name, node, barcode, activity, error }, cartridge, bytesPerSecond, withActions) {
  const mood = { idle: "plain", out_of_service: "critical" }[activity] ?? "busy";
  const speed = mood === "busy" && bytesPerSecond ? ` · ${rate(bytesPerSecond)}` : "";
  const bay = barcode
    ? h(".bay", {}, h(`span.reel.${mood}`), barcodeLink(barcode), cartridge && fill(cartridge))
    : h(".bay.vacant", {}, "Empty");
  const errand =
    activity === "out_of_service"
      ? button("Put in service…", () => enable(name))
      : withActions && button("Clean…", () => clean(name));
  const action = node ? muted(`On the node ${node}`) : errand;
  return h(
    ".drive",
    {},
    h("header", {}, h("b", {}, name), badge(mood, words(activity) + speed)),
    bay,
    error && h("p.problem", {}, error),
    action,
  );
}

function slot(name, cartridge) {
  if (!cartridge) return h("li", {}, h(".slot.vacant", {}, h("span", {}, name)));
  const { barcode, state, used_bytes, capacity_bytes } = cartridge;
  const level = percent(used_bytes, capacity_bytes);
  return h(
    "li",
    {},
    h(
      `a.slot.${tone(state)}`,
      { href: address("cartridge", { barcode }), title: name },
      used_bytes > 0 && h("span.level", { style: `height: ${level}%` }),
      h("span.barcode", {}, barcode),
      h(
        "span",
        {},
        cartridge.place.mail_slot
          ? name
          : [words(state), used_bytes > 0 && ` · ${level < 1 ? "<1" : Math.round(level)}%`],
      ),
    ),
  );
}
