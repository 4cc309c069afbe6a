import { flush, url } from "../actions.js";
import { get } from "../api.js";
import { chart } from "../chart.js";
import { h } from "../dom.js";
import { age, count, duration, roughly, size, until } from "../format.js";
import { address, badge, button, card, figure, heading, link, meter, muted, prose, table } from "../parts.js";
import { cabinet } from "./library.js";
import { librariesOf, peers } from "./peers.js";

const SPANS = [60, 600, 3600];
const SLOTS_SHOWN = 27;
const DAMAGED_SHOWN = 10;

export async function overview({ span }, site) {
  const seconds = SPANS.find((choice) => choice === Number(span)) ?? 600;
  const [status, cartridges, queues, throughput] = await Promise.all([
    get("/status"),
    get("/cartridges"),
    get("/queues"),
    get("/throughput", { seconds }),
  ]);
  const choose = (choice) =>
    h("button", { "aria-pressed": String(choice === seconds), onclick: () => showSpan(choice) }, duration(choice));
  const graph = (title, series, ...actions) =>
    card(
      null,
      h("header", {}, h("h2", {}, title), h(".actions", {}, actions)),
      chart(throughput.samples, seconds, series),
    );
  return [
    heading("Overview", button("Flush to tape now", flush, "primary")),
    verdict(status, queues, site),
    status.upkeep.damaged_objects > 0 && (await damaged()),
    figures(status, cartridges, queues),
    h(
      ".row",
      {},
      graph("Clients", [
        ["Received", "s3_received"],
        ["Sent", "s3_sent"],
      ]),
      graph(
        "Tape",
        [
          ["Written", "tape_written"],
          ["Read", "tape_read"],
        ],
        SPANS.map(choose),
      ),
    ),
    librariesOf(status).map((library) => cabinet(library, cartridges, throughput.drives, SLOTS_SHOWN)),
    peers(status),
  ];
}

async function damaged() {
  const name = ({ bucket, key, version_id }) =>
    link("object", { bucket, key, version_id }, h("span.key", {}, url(bucket, key)));
  return card(
    "Damaged objects",
    table((await get("/damaged")).slice(0, DAMAGED_SHOWN), [["Object", name]]),
    muted(prose("`tapewell damaged` lists them all.")),
  );
}

const showSpan = (span) => location.replace(address("overview", { span }));

// When the last of some queues will be done, if that is known of all of them.
function lastDone(some, { truncated }) {
  if (!some.length || some.some((queue) => queue.expected_seconds == null)) return null;
  return `${truncated ? "over" : "about"} ${roughly(Math.max(...some.map((queue) => queue.expected_seconds)))}`;
}

// What keeps tape from having everything, besides the objects that wait for their first copies.
function trouble(upkeep) {
  if (upkeep.damaged_objects) return `${count(upkeep.damaged_objects, "object")} cannot be read from any copy`;
  if (upkeep.cache_only_objects)
    return `Whole only in the cache, until repaired: ${count(upkeep.cache_only_objects, "object")}`;
  if (upkeep.assessing.length) return `Working out what was lost with ${upkeep.assessing.join(", ")}`;
  return upkeep.lost_records.length ? `Records cannot be read from ${upkeep.lost_records.join(", ")}` : null;
}

function verdict({ unarchived, attention, upkeep }, queues, site) {
  const worst = trouble(upkeep);
  const tone = attention[0]?.severity ?? (worst || unarchived.objects ? "busy" : "good");
  const done = lastDone(queues.writes, queues);
  const waiting = unarchived.objects
    ? `Not on tape yet: ${count(unarchived.objects, "object")}, ${size(unarchived.bytes)}`
    : "Every object is on tape";
  const title = worst ?? waiting;
  const details = [
    worst && unarchived.objects > 0 && `${waiting}.`,
    unarchived.oldest && `The oldest has waited ${age(unarchived.oldest)}.`,
    done && `It should all be written in ${done}.`,
    !unarchived.objects && unarchived.changes > 0 && "Some deletions or other changes are still to be written.",
    !attention.length && "There is nothing that you need to do.",
  ];
  const item = (tone, label, text) => h("li", {}, badge(tone, label), h("span", {}, prose(text)));
  const items = [
    ...attention.map(({ severity, message }) => item(severity, severity === "critical" ? "Act now" : "To do", message)),
    ...site.virtual_libraries.map((name) =>
      item(
        "plain",
        "Note",
        `The library “${name}” is virtual. Its cartridges are files on a disk, not a second medium.`,
      ),
    ),
  ];
  const sentence = details.filter(Boolean).join(" ");
  return h(
    `section.card.verdict.${tone}`,
    {},
    h("h2", {}, title),
    sentence && h("p.muted", {}, sentence),
    h("ul", {}, items),
  );
}

function figures({ stored_bytes, cache, restores, recalls, blank_cartridges, room }, cartridges, queues) {
  const total = (field, some) => some.reduce((sum, cartridge) => sum + cartridge[field], 0);
  const written = cartridges.filter((cartridge) => cartridge.used_bytes);
  const blanks = count(blank_cartridges, "blank cartridge");
  const isKnown = room.pools.some((pool) => pool.free_bytes != null);
  const [firstFull] = room.pools
    .filter((pool) => pool.full_at)
    .sort((one, two) => one.full_at.localeCompare(two.full_at));
  const forecast =
    firstFull && `${room.pools.length > 1 ? `Pool ${firstFull.pool} is full` : "Full"} in ${until(firstFull.full_at)}`;
  const onlyHere = Math.min(cache.staged_bytes, cache.used_bytes);
  const done = lastDone(queues.restores, queues);
  return h(
    ".row.figures",
    {},
    figure(
      "Stored",
      size(stored_bytes),
      `${size(total("live_bytes", written))} on ${count(written.length, "cartridge")}`,
    ),
    figure(
      "Cache",
      size(cache.used_bytes),
      `of ${size(cache.capacity_bytes)}, with ${size(onlyHere)} only here`,
      meter("Cache in use", cache.capacity_bytes, [onlyHere, "warning"], [cache.used_bytes - onlyHere, "busy"]),
    ),
    figure(
      "Room on tape",
      isKnown ? size(total("free_bytes", room.pools)) : blanks,
      isKnown && `with ${blanks}`,
      forecast,
    ),
    figure(
      "Restoring",
      count(restores.objects, "object"),
      restores.objects > 0 && `${size(restores.bytes)}${done ? `, done in ${done}` : ""}`,
      `${count(recalls, "download")} waiting for tape`,
    ),
  );
}
