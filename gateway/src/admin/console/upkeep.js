// The dialogs for looking after cartridges and drives.

import { start, url } from "./actions.js";
import { encode } from "./api.js";
import { h } from "./dom.js";
import { size } from "./format.js";
import { checkbox, dialog, field, input } from "./parts.js";

const explain = (text) => h("p.muted", {}, text);

// The scope is { all }, { barcodes } or { bucket, prefix }.
export function verify(scope) {
  const { barcodes, bucket, prefix } = scope;
  const what =
    barcodes?.join(", ") ??
    (bucket ? `Every object whose key starts with ${url(bucket, prefix)}` : "Every cartridge in a library");
  dialog({
    title: "Verify",
    body: [
      h("p.key", {}, what),
      explain(
        "The data is read back from tape and checked, which takes about half a day for a full cartridge. A bad copy is written again from a good one.",
      ),
    ],
    action: "Verify",
    submit: () => start("/verify", scope),
  });
}

export const repack = ({ barcode, live_bytes, used_bytes }) =>
  dialog({
    title: `Repack ${barcode}?`,
    body: [
      h(
        "p",
        {},
        `Its ${size(live_bytes)} of live objects move to other cartridges. Once they are safe there, and after a grace period, it is erased.`,
      ),
      h(
        "p",
        {},
        `That destroys the rest for good: ${size(Math.max(0, used_bytes - live_bytes))} of deleted objects and indexes.`,
      ),
      checkbox("retire", "Retire it instead: never erase it or use it again"),
    ],
    action: "Repack",
    danger: true,
    submit: ({ retire }) => start("/repack", { barcodes: [barcode], retire: Boolean(retire) }),
  });

export const eject = ({ barcode, location }, isInside) =>
  dialog({
    title: isInside ? `Eject ${barcode}` : `Where is ${barcode}?`,
    body: [
      isInside &&
        explain(
          "The robot puts it in a mail slot. Objects that have no other copy in a library cannot be read from tape until it is back.",
        ),
      field(
        "Where it is kept",
        input("location", { value: location, required: !isInside, placeholder: "Fire safe, shelf 2" }),
      ),
    ],
    action: isInside ? "Eject" : "Save",
    submit: ({ location }) => start(`/cartridges/${encode(barcode)}/eject`, { location: location || null }),
  });

export const takeIn = () =>
  dialog({
    title: "Take in the mail slots",
    body: explain(
      "The robot moves every cartridge in a mail slot to a free slot, including any that you ejected and have not taken out.",
    ),
    action: "Take in",
    submit: () => start("/cartridges/import"),
  });

export const clean = (serial) =>
  dialog({
    title: `Clean drive ${serial}`,
    body: explain(
      "It needs a cleaning cartridge in the library. Cleaning wears the head, so do it only when the drive asks or gives errors.",
    ),
    action: "Clean",
    submit: () => start("/drive/clean", { serial }),
  });

export const enable = (serial) =>
  dialog({
    title: `Put drive ${serial} back in service`,
    body: explain("Do this once you have seen to the cause."),
    action: "Put in service",
    submit: () => start("/drive/enable", { serial }),
  });
