import { flush } from "../actions.js";
import { get } from "../api.js";
import { chart } from "../chart.js";
import { h } from "../dom.js";
import { age, count, duration, roughly, size } from "../format.js";
import { address, badge, button, card, figure, heading, meter } from "../parts.js";
import { cabinet } from "./library.js";

const SPANS = [60, 600, 3600];
const SLOTS_SHOWN = 30;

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
    card(null, h("header", {}, h("h2", {}, title), h(".actions", {}, actions)), chart(throughput.samples, seconds, series));
  return [
    heading("Overview", button("Flush to tape now", flush, "primary")),
    verdict(status, queues, site),
    figures(status, cartridges, queues),
    h(
      ".row",
      {},
      graph("Clients", [["Received", "s3_received"], ["Sent", "s3_sent"]]),
      graph("Tape", [["Written", "tape_written"], ["Read", "tape_read"]], SPANS.map(choose)),
    ),
    status.libraries.map((library) => cabinet(library, cartridges, throughput.drives, SLOTS_SHOWN)),
  ];
}

const showSpan = (span) => location.replace(address("overview", { span }));

// When the last of some queues will be done, if that is known of all of them.
function lastDone(some, { truncated }) {
  if (!some.length || some.some((queue) => queue.expected_seconds == null)) return null;
  return `${truncated ? "over" : "about"} ${roughly(Math.max(...some.map((queue) => queue.expected_seconds)))}`;
}

function verdict({ unarchived, attention }, queues, site) {
  const tone = attention[0]?.severity ?? (unarchived.objects ? "busy" : "good");
  const done = lastDone(queues.writes, queues);
  const title = unarchived.objects
    ? `Not on tape yet: ${count(unarchived.objects, "object")}, ${size(unarchived.bytes)}`
    : "Every object is on tape";
  const details = [
    unarchived.oldest && `The oldest has waited ${age(unarchived.oldest)}.`,
    done && `It should all be written in ${done}.`,
    !unarchived.objects && unarchived.changes > 0 && "Some deletions or other changes are still to be written.",
    !attention.length && "There is nothing that you need to do.",
  ];
  const item = (tone, label, text) => h("li", {}, badge(tone, label), h("span", {}, text));
  const items = [
    ...attention.map(({ severity, message }) => item(severity, severity === "critical" ? "Act now" : "To do", message)),
    ...site.virtual_libraries.map((name) =>
      item("plain", "Note", `The library “${name}” is virtual. Its cartridges are files on a disk, not a second medium.`),
    ),
  ];
  const sentence = details.filter(Boolean).join(" ");
  return h(`section.card.verdict.${tone}`, {}, h("h2", {}, title), sentence && h("p.muted", {}, sentence), h("ul", {}, items));
}

function figures({ stored_bytes, cache, restores, recalls, blank_cartridges }, cartridges, queues) {
  const total = (field, some) => some.reduce((sum, cartridge) => sum + cartridge[field], 0);
  const written = cartridges.filter((cartridge) => cartridge.used_bytes);
  const open = cartridges.filter((cartridge) => cartridge.state === "open" && cartridge.place);
  const room = Math.max(0, total("capacity_bytes", open) - total("used_bytes", open));
  const onlyHere = Math.min(cache.staged_bytes, cache.used_bytes);
  const done = lastDone(queues.restores, queues);
  return h(
    ".row.figures",
    {},
    figure("Stored", size(stored_bytes), `${size(total("live_bytes", written))} on ${count(written.length, "cartridge")}`),
    figure(
      "Cache",
      size(cache.used_bytes),
      `of ${size(cache.capacity_bytes)}, with ${size(onlyHere)} only here`,
      meter("Cache in use", cache.capacity_bytes, [onlyHere, "warning"], [cache.used_bytes - onlyHere, "busy"]),
    ),
    figure("Blank cartridges", blank_cartridges.toLocaleString("en"), `and ${size(room)} free on open ones`),
    figure(
      "Restoring",
      count(restores.objects, "object"),
      restores.objects > 0 && `${size(restores.bytes)}${done ? `, done in ${done}` : ""}`,
      `${count(recalls, "download")} waiting for tape`,
    ),
  );
}
