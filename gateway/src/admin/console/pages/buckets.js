import { evict, restore } from "../actions.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { date, size, visible } from "../format.js";
import {
  PAGE_SIZE,
  address,
  badge,
  barcodeLink,
  button,
  card,
  heading,
  input,
  link,
  muted,
  pager,
  table,
} from "../parts.js";
import { verify } from "../upkeep.js";

export const buckets = (parameters) => (parameters.bucket ? folder(parameters) : everyBucket(parameters));

async function everyBucket({ after }) {
  const page = await get("/buckets", { after, limit: PAGE_SIZE });
  const columns = [
    ["Bucket", ({ name }) => link("buckets", { bucket: name }, name)],
    ["Owner", ({ owner }) => owner],
    ["Created", ({ created }) => date(created), "number"],
  ];
  return [
    heading(
      "Buckets",
      button("Evict everything…", () => evict()),
    ),
    card(
      null,
      table(page.buckets, columns, "There is no bucket yet. Make one with any S3 client: aws s3 mb s3://vault"),
      pager("buckets", {}, after, page.next),
    ),
  ];
}

const parentOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);

// Links to the bucket and to each folder above `key`.
export function trail(bucket, key) {
  const folders = parentOf(key).match(/[^/]*\//g) ?? [];
  const steps = folders.map((name, index) =>
    link(
      "buckets",
      { bucket, prefix: folders.slice(0, index + 1).join("") },
      visible(name.slice(0, -1)) || "(no name)",
    ),
  );
  const all = [link("buckets", {}, "Buckets"), link("buckets", { bucket }, bucket), ...steps];
  return h(
    "nav.key.muted",
    { "aria-label": "Path" },
    all.map((step, index) => [index > 0 && " / ", step]),
  );
}

export function cacheState({ size: whole, cached_bytes, restoring, restored_until }) {
  if (restoring) return badge("busy", "Restoring");
  if (restored_until) return badge("good", "Restored");
  if (cached_bytes === whole) return badge("busy", "Cached");
  return cached_bytes ? badge("plain", "Partly cached") : badge("plain", "Tape only");
}

async function folder({ bucket, prefix = "", after }) {
  const page = await get("/objects", { bucket, prefix, after, limit: PAGE_SIZE });
  const name = (key) => h("span.key", {}, visible(key.slice(parentOf(prefix).length)) || "(this folder's own object)");
  const ofObject = (cell) => (item) => item.key != null && cell(item);
  const copies = ({ on_tape, damaged, cache_only, barcodes }) => {
    const harm = damaged ? "Damaged" : cache_only && "Cache only";
    const state = harm ? badge("critical", harm) : !on_tape && badge("warning", "Not yet");
    return h(".actions.start", {}, barcodes.map(barcodeLink), state);
  };
  const columns = [
    [
      "Name",
      ({ key, folder }) =>
        folder
          ? link("buckets", { bucket, prefix: folder }, h("b", {}, name(folder)))
          : link("object", { bucket, key }, name(key)),
    ],
    ["Size", ofObject((item) => size(item.size)), "number"],
    ["Class", ofObject((item) => muted(item.class))],
    ["On tape", ofObject(copies)],
    ["On disk", ofObject(cacheState), "short"],
    ["Modified", ofObject((item) => date(item.modified)), "number"],
  ];
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = address("buckets", { bucket, prefix: parentOf(prefix) + event.target.elements.start.value });
  };
  const start = input("start", {
    type: "search",
    value: prefix.slice(parentOf(prefix).length),
    placeholder: "Names that start with…",
    "aria-label": "Names that start with",
  });
  const items = [...page.folders.map((folder) => ({ folder })), ...page.objects];
  return [
    heading(
      bucket,
      button("Verify…", () => verify({ bucket, prefix })),
      button("Evict…", () => evict(bucket, prefix)),
      button("Restore…", () => restore({ bucket, prefix }), "primary"),
    ),
    card(
      null,
      h("header", {}, trail(bucket, prefix), h("form", { role: "search", onsubmit }, start)),
      table(items, columns, "No key starts with this."),
      pager("buckets", { bucket, prefix }, after, page.next),
    ),
  ];
}
