import { restore } from "../actions.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { count, date, size, visible } from "../format.js";
import { badge, barcodeLink, button, card, facts, heading, muted, table } from "../parts.js";
import { cacheState, trail } from "./buckets.js";
import { stateBadge } from "./library.js";

const needsRestore = (object) => ["GLACIER", "DEEP_ARCHIVE"].includes(object.class);

function reading(it) {
  if (it.damaged) return "Some of it cannot be read from any copy.";
  if (it.pinned && it.cached_bytes === it.size && !needsRestore(it)) return "A policy keeps it there.";
  if (it.restored_until) return `It can be read until ${date(it.restored_until)}.`;
  if (needsRestore(it))
    return it.restoring ? "It can be read once the restore is done." : "It must be restored before it can be read.";
  return it.cached_bytes === it.size ? "It can be read at once." : "A download waits for the tape.";
}

export async function object({ bucket = "", key = "", version_id }) {
  const it = await get("/object", { bucket, key, version_id });
  const complete = it.copies.filter((copy) => copy.complete).length;
  const segments = it.copies.flatMap(({ copy, damaged, segments }) =>
    segments.map((segment) => ({ copy, damaged, ...segment })),
  );
  const columns = [
    ["Cartridge", (segment) => barcodeLink(segment.barcode)],
    ["Copy", (segment) => segment.copy],
    [
      "State",
      (segment) => [
        stateBadge(segment.cartridge_state),
        " ",
        !segment.present && badge("warning", "Not in a library"),
        segment.damaged && badge("critical", "Damaged"),
      ],
    ],
    ["Size", (segment) => size(segment.length), "number"],
    ["File on the volume", (segment) => h("code", {}, visible(segment.path))],
    ["Written", (segment) => date(segment.written_at), "number"],
  ];
  const safety = it.on_tape
    ? [badge("good", "Yes"), " ", muted(complete === 1 ? "1 copy" : `${complete} copies`)]
    : [badge("warning", "Not yet"), " ", muted(`${complete} of ${it.copies.length} written`)];
  const harm = it.damaged ? "Damaged" : it.cache_only && "No: whole only in the cache, until repaired";
  return [
    heading(
      visible(key.match(/[^/]*\/*$/)[0]),
      button("Restore…", () => restore({ bucket, prefix: key, exact: true, version_id }), "primary"),
    ),
    card(
      null,
      trail(bucket, key),
      facts(
        ["On tape", harm ? badge("critical", harm) : safety],
        ["On disk", [cacheState(it), " ", muted(reading(it))]],
        ["Size", [size(it.size), " ", muted(`(${count(it.size, "byte")})`)]],
        ["Class", it.class],
        ["Modified", date(it.modified)],
        ["ETag", h("code", {}, it.etag)],
        ["Version", it.version_id && h("code", {}, it.version_id)],
      ),
    ),
    card("Copies", table(segments, columns, "No cartridge holds any of it.")),
  ];
}
