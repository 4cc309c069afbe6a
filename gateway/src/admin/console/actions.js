// What the buttons that several pages share do.

import { get, post } from "./api.js";
import { h } from "./dom.js";
import { capital, visible } from "./format.js";
import { announce, dialog, field, input, select } from "./parts.js";

export const url = (bucket, key) => visible(`s3://${bucket}/${key}`);

// Returns once the job has started, and says later how it ended.
export async function start(route, request) {
  let job = await post(route, request);
  const title = visible(job.title);
  announce(`Started: ${title}`);
  const follow = async () => {
    while (job.state === "running") job = await get(`/jobs/${job.id}`, { wait_ms: 3000 });
    announce(job.error ? `Failed: ${title}. ${capital(job.error)}` : `Done: ${title}`);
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
        field("Urgency", select("tier", ["Expedited", "Standard", "Bulk"].map((tier) => [tier, tier]), "Standard")),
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
