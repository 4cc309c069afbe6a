import { url } from "../actions.js";
import { encode, get } from "../api.js";
import { h } from "../dom.js";
import { capital, date, size, visible } from "../format.js";
import { PAGE_SIZE, button, card, facts, heading, link, meter, muted, pager, table } from "../parts.js";
import { eject, repack, verify } from "../upkeep.js";
import { isInside, placeOf, stateBadge } from "./library.js";

const MEANINGS = {
  blank: "Not used yet. It is formatted when needed, and only if it holds nothing.",
  formatting: "Chosen for a new volume.",
  open: "It takes more data.",
  full: "It takes no more data.",
  suspect: "It gave an error. It is never written again, and is read only where no other copy is at hand.",
  emptied: "Repacked. It keeps what it held for a grace period, and is then erased.",
  retired: "Repacked, and never erased or used again.",
  foreign: "It holds something that this site did not write, and is left alone.",
};

export async function cartridge({ barcode = "", after }) {
  const it = (await get("/cartridges")).find((each) => each.barcode === barcode);
  if (!it) throw new Error(`There is no cartridge “${barcode}”.`);
  const contents = await get(`/cartridges/${encode(barcode)}/contents`, { after, limit: PAGE_SIZE });
  const columns = [
    [
      "Object",
      ({ bucket, key, version_id }) => link("object", { bucket, key, version_id }, h("span.key", {}, url(bucket, key))),
    ],
    [
      "Size",
      (held) => (held.length < held.size ? `${size(held.length)} of ${size(held.size)}` : size(held.size)),
      "number",
    ],
    ["Block", (held) => held.block.toLocaleString("en"), "number"],
    ["Written", (held) => date(held.written_at), "number"],
  ];
  return [
    heading(`Cartridge ${barcode}`, actions(it)),
    h(".row", {}, health(it), use(it)),
    card(
      "Contents",
      table(contents.objects, columns, "It holds no objects."),
      pager("cartridge", { barcode }, after, contents.next),
    ),
  ];
}

const actions = (it) => [
  it.volume && isInside(it) && button("Verify…", () => verify({ barcodes: [it.barcode] })),
  it.copy && ["open", "full", "suspect"].includes(it.state) && button("Repack…", () => repack(it)),
  button(isInside(it) ? "Eject…" : "Note where it is…", () => eject(it, isInside(it))),
];

const health = (it) =>
  card(
    "Health",
    facts(
      ["State", [stateBadge(it.state), " ", muted(MEANINGS[it.state])]],
      ["Note", it.note && capital(it.note)],
      ["Place", placeOf(it)],
      ["To be kept in", it.place && it.location && visible(it.location)],
      ["Last written", it.written_at && date(it.written_at)],
      ["Last verified", it.volume && (it.verified_at ? date(it.verified_at) : "Never")],
      ["LTFS volume", it.volume && h("code", {}, it.volume)],
    ),
  );

function use({ capacity_bytes, used_bytes, live_bytes, pool, copy }) {
  const dead = Math.max(0, used_bytes - live_bytes);
  if (!capacity_bytes) return card("Use", muted("Its size is known once it has been formatted."));
  return card(
    "Use",
    meter("Used", capacity_bytes, [live_bytes, "busy"], [dead, "plain"]),
    facts(
      ["Live objects", size(live_bytes)],
      ["Deleted objects and indexes", size(dead)],
      ["Free", `${size(Math.max(0, capacity_bytes - used_bytes))} of ${size(capacity_bytes)}`],
      ["Holds", copy && `Copy ${copy}, in the pool ${pool}`],
    ),
  );
}
