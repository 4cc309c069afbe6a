import { get } from "../api.js";
import { h } from "../dom.js";
import { capital, date, visible } from "../format.js";
import { badge, card, heading, muted, table } from "../parts.js";
import { outcome } from "./queues.js";

export async function audit() {
  const request = (entry) =>
    Object.keys(entry.request ?? {}).length > 0 && muted(" ", visible(JSON.stringify(entry.request)));
  const columns = [
    ["Time", (entry) => date(entry.time), "short"],
    ["User", (entry) => h("span", { title: entry.access_key }, entry.user)],
    ["From", (entry) => entry.address],
    ["Action", (entry) => h("code", {}, entry.action.replace("/api/v1", ""), request(entry))],
    [
      "Outcome",
      (entry) => [
        entry.outcome === "running" ? badge("plain", "Started") : outcome(entry.outcome),
        " ",
        entry.error && capital(entry.error),
      ],
    ],
  ];
  return [heading("Audit log"), card(null, table(await get("/audit"), columns, "No admin action has been taken yet."))];
}
