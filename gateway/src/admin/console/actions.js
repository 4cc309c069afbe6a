// What the buttons that several pages share do.

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { capital, count, visible } from "./format.js";
import { announce, dialog, field, input, select } from "./parts.js";

export const url = (bucket, key) => visible(`s3://${bucket}/${key}`);

// Why a job failed, or what is wrong although it ran to its end.
export function troubleOf({ error, result }) {
  const bad = ({ barcode, bad_objects, problem }) =>
    problem || bad_objects ? `${barcode}: ${problem ?? `${count(bad_objects, "object")} could not be read`}` : [];
  const held = ({ barcode, hold }) => (hold ? `${barcode}: ${hold}` : []);
  const troubles = [
    error ?? result?.unmet ?? result?.waiting ?? [],
    result?.cartridges?.map?.(bad) ?? [],
    result?.absent?.length ? `not in a library: ${result.absent.join(", ")}` : [],
    Array.isArray(result) ? result.map(held) : [],
  ];
  return visible(troubles.flat(2).join("; "));
}

// Returns once the job has started, and says later how it ended.
export async function start(route, request) {
  let job = await post(route, request);
  const title = visible(job.title);
  announce(`Started: ${title}`);
  const follow = async () => {
    while (job.state === "running") job = await get(`/jobs/${job.id}`, { wait_ms: 3000 });
    const trouble = troubleOf(job);
    announce(trouble ? `${title}: ${trouble}` : `Done: ${title}`);
    dispatchEvent(new Event("refresh"));
  };
  follow().catch((error) => announce(`Lost track of: ${title}. ${capital(error.message)}`));
}

export const flush = () => start("/flush").catch((error) => announce(capital(error.message)));

const subject = ({ bucket, prefix, exact }) =>
  h("p.key", {}, exact ? url(bucket, prefix) : `Every object whose key starts with ${url(bucket, prefix)}`);

export const restore = (selection) =>
  dialog({
    title: "Restore from tape",
    body: [
      subject(selection),
      h(
        ".pairs",
        {},
        field("Days to keep it on disk", input("days", { type: "number", min: 1, value: 1, required: true })),
        field(
          "Urgency",
          select(
            "tier",
            ["Expedited", "Standard", "Bulk"].map((tier) => [tier, tier]),
            "Standard",
          ),
        ),
      ),
    ],
    action: "Restore",
    submit: ({ days, tier }) => start("/restore", { ...selection, days: Number(days), tier }),
  });

export const evict = (bucket, prefix) =>
  dialog({
    title: "Evict from the cache",
    body: [
      bucket ? subject({ bucket, prefix }) : h("p", {}, "Every object in every bucket"),
      h("p.muted", {}, "Nothing is lost: only data that is safe on tape is dropped. The next read waits for the tape."),
    ],
    action: "Evict",
    submit: () => start("/evict", bucket ? { bucket, prefix } : { all: true }),
  });
