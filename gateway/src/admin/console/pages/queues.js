import { flush, troubleOf } from "../actions.js";
import { get, now } from "../api.js";
import { h } from "../dom.js";
import { age, capital, count, date, duration, rate, roughly, size, visible } from "../format.js";
import { badge, barcodeLink, button, card, heading, link, meter, muted, prose, table } from "../parts.js";

const JOBS_SHOWN = 30;

const LOAD = [
  ["Objects", (queue) => queue.objects.toLocaleString("en"), "number"],
  ["Size", (queue) => size(queue.bytes), "number"],
  ["Waited", (queue) => age(queue.since), "number"],
  [
    "Done in",
    ({ expected_seconds }) =>
      expected_seconds == null ? link("overview", {}, "Needs attention") : `about ${roughly(expected_seconds)}`,
    "number",
  ],
];

export async function queues() {
  const [status, waiting, jobs] = await Promise.all([get("/status"), get("/queues"), get("/jobs")]);
  const summary = ({ objects, bytes }) => objects > 0 && muted(`${count(objects, "object")}, ${size(bytes)} in all`);
  const section = (title, totals, content) => card(null, h("header", {}, h("h2", {}, title), summary(totals)), content);
  const restores = [["Cartridge", (queue) => barcodeLink(queue.barcode)], ["Tier", (queue) => queue.tier], ...LOAD];
  const writes = [["Copy", (queue) => `Copy ${queue.copy}`], ["Pool", (queue) => queue.pool], ...LOAD];
  const noRestores = status.restores.objects ? "They are waiting for room in the cache." : "No restore is waiting.";
  const running = jobs.filter((job) => job.state === "running");
  const ended = jobs.filter((job) => job.state !== "running").slice(0, JOBS_SHOWN);
  return [
    heading("Queues", button("Flush to tape now", flush, "primary")),
    section("Restores", status.restores, table(waiting.restores, restores, noRestores)),
    section("Waiting for tape", status.unarchived, table(waiting.writes, writes, "Nothing is queued for tape.")),
    upkeep(status.upkeep),
    waiting.truncated && muted("More is waiting behind what is listed."),
    card("Jobs", table([...running, ...ended], JOB, "No job has been started since the server was.")),
  ];
}

const PHASES = {
  records: "Reading its records",
  queueing: "Listing its objects",
  moving: "Moving its objects",
  stalled: "Only damaged objects are left",
  released: "Empty, and waiting to be erased",
};

function upkeep({ repacks, verifying, copies_to_write, bytes_to_write }) {
  const work = [
    ...repacks.map(({ barcode, phase, live_bytes, erase_at }) => [
      barcode,
      "Repack",
      PHASES[phase],
      erase_at ? `after ${date(erase_at)}` : `${size(live_bytes)} left`,
    ]),
    ...verifying.map((barcode) => [barcode, "Verify"]),
  ];
  const columns = [
    ["Cartridge", ([barcode]) => barcodeLink(barcode)],
    ["Work", (row) => row[1]],
    ["Stage", (row) => [row[2], " ", muted(row[3])]],
  ];
  const copying = copies_to_write > 0 && muted(`${size(bytes_to_write)} is still to be copied from tape to tape.`);
  return card("Upkeep", copying, table(work, columns, "No cartridge is being verified or repacked."));
}

const took = (job) => ((job.ended ? Date.parse(job.ended) : now()) - Date.parse(job.started)) / 1000;

const JOB = [
  ["Work", (job) => h("span.key", {}, visible(job.title))],
  ["State", (job) => (job.state === "done" && troubleOf(job) ? badge("warning", "Trouble") : outcome(job.state))],
  ["Details", details],
  ["Started", (job) => date(job.started), "number"],
  ["Took", (job) => duration(took(job)), "number"],
];

export const outcome = (state) => badge({ running: "busy", done: "good" }[state] ?? "critical", capital(state));

function details(job) {
  const { result, done_bytes, total_bytes } = job;
  if (troubleOf(job)) return h("span.key", {}, prose(capital(troubleOf(job))));
  if (Array.isArray(result)) return muted(count(result.length, "cartridge"));
  if (result) {
    const shown = ([name, value]) => {
      const amount = Array.isArray(value) ? value.length || null : value;
      if (typeof amount !== "number") return [];
      const text = name.endsWith("bytes") ? size(amount) : amount.toLocaleString("en");
      return `${name
        .replace(/^bytes$/, "size")
        .replace(/_bytes$/, "")
        .replaceAll("_", " ")} ${text}`;
    };
    return muted(capital(Object.entries(result).flatMap(shown).join(", ")));
  }
  if (!total_bytes) return null;
  const speed = done_bytes / Math.max(1, took(job));
  const left = done_bytes ? `, ${rate(speed)}, ${duration((total_bytes - done_bytes) / speed)} left` : "";
  return [
    meter("Progress", total_bytes, [done_bytes, "busy"]),
    muted(`${size(done_bytes)} of ${size(total_bytes)}${left}`),
  ];
}
