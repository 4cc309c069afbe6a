// The cards for a site that is more than one machine.

import { age, size, words } from "../format.js";
import { badge, card, muted, table } from "../parts.js";

const NODE = [
  ["Node", (node) => [node.name, node.this && muted(" (this one)")]],
  ["State", ({ state }) => badge({ running: "good", lost: "critical" }[state] ?? "plain", words(state))],
  ["Address", (node) => node.address],
  ["Drives", (node) => node.libraries.flatMap((library) => library.drives).length, "number"],
  ["Last seen", (node) => `${age(node.seen_at)} ago`, "number"],
];

const REMOTE = [
  ["Remote", (remote) => remote.name],
  [
    "State",
    ({ error, changes }) =>
      error
        ? [badge("critical", "Failing"), " ", error]
        : changes
          ? badge("busy", "Catching up")
          : badge("good", "Up to date"),
  ],
  ["Endpoint", (remote) => remote.endpoint ?? "Not in the configuration"],
  ["Changes", (remote) => remote.changes.toLocaleString("en"), "number"],
  ["Size", (remote) => size(remote.bytes), "number"],
  ["Behind by", (remote) => remote.oldest && age(remote.oldest), "number"],
];

export const peers = ({ nodes, remotes }) => [
  nodes.length > 0 && card("Nodes", table(nodes, NODE)),
  remotes.length > 0 && card("Replication", table(remotes, REMOTE)),
];

// Each library once, with the drives of every node.
export function librariesOf({ libraries, nodes }) {
  const all = new Map();
  const others = nodes.filter((node) => !node.this && node.state === "running");
  for (const { name: node, libraries: owned } of [{ libraries }, ...others]) {
    for (const library of owned) {
      const known = all.get(library.name) ?? { ...library, drives: [] };
      all.set(library.name, {
        ...known,
        drives: [...known.drives, ...library.drives.map((drive) => ({ ...drive, node }))],
      });
    }
  }
  return [...all.values()];
}
