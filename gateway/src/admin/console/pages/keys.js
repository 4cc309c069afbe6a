import { accessKey, call, encode, get, post } from "../api.js";
import { h } from "../dom.js";
import { date } from "../format.js";
import { badge, button, card, checkbox, dialog, facts, field, heading, input, muted, table } from "../parts.js";

export async function keys() {
  const columns = [
    ["Access key", (key) => h("code", {}, key.access_key)],
    ["User", (key) => key.user],
    [
      "Rights",
      (key) =>
        key.revoked ? badge("plain", "Revoked") : key.admin ? badge("warning", "S3 and admin") : badge("good", "S3"),
    ],
    ["Created", (key) => date(key.created), "number"],
    ["Revoked", (key) => (key.revoked ? date(key.revoked) : button("Revoke…", () => revoke(key))), "number"],
  ];
  return [
    heading("Keys", button("Create a key…", create, "primary")),
    card(
      null,
      table(
        await get("/keys"),
        columns,
        "There is no key but the root key. Give each person and program one of their own.",
      ),
    ),
    muted("The root key is not listed, and cannot be revoked."),
  ];
}

const create = () =>
  dialog({
    title: "Create a key",
    body: [
      field(
        "User",
        input("user", { required: true }),
        "Owns the buckets that this key creates. A new name makes a new user.",
      ),
      checkbox("admin", "May use the console and the tapewell command"),
    ],
    action: "Create",
    submit: async ({ user, admin }) => showSecret(await post("/keys", { user: user.trim(), admin: Boolean(admin) })),
  });

const showSecret = (key) =>
  dialog({
    title: `The key of ${key.user}`,
    body: [
      h("p", {}, "Copy the secret now. It is never shown again."),
      facts(["Access key", h("code", {}, key.access_key)], ["Secret key", h("code", {}, key.secret_key)]),
    ],
    action: "I have copied it",
  });

const revoke = ({ access_key, user }) =>
  dialog({
    title: `Revoke ${access_key}?`,
    body: [
      h(
        "p",
        {},
        `Clients that use it, and the links that it signed, stop working at once and for good. The buckets of ${user} stay.`,
      ),
      access_key === accessKey() && h("p.problem", {}, "You are signed in with this key."),
    ],
    action: "Revoke",
    danger: true,
    submit: () => call("DELETE", `/keys/${encode(access_key)}`),
  });
