import { start, url } from "../actions.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { duration, size } from "../format.js";
import { badge, button, card, dialog, facts, field, heading, input, muted, select, table } from "../parts.js";

// Each kind of setting can show a value, make the controls for it, and read them back. Null stands for "inherit".
const COUNT = {
  show: String,
  control: (name, value, placeholder) => input(name, { type: "number", min: 1, max: 8, value, placeholder }),
  read: (form, name) => (form[name] ? Number(form[name]) : null),
};

const NAMES = {
  show: (names) => names.join(", ") || "none",
  control: (name, value, placeholder) => input(name, { value: value && NAMES.show(value), placeholder }),
  read: (form, name) =>
    form[name].trim() ? form[name].split(/[\s,]+/).filter((item) => item && item !== "none") : null,
};

const SWITCH = {
  show: (on) => (on ? "on" : "off"),
  control: (name, value, inherited) =>
    select(
      name,
      [
        ["", inherited ? `Inherit (${inherited})` : "Inherit"],
        ["true", "On"],
        ["false", "Off"],
      ],
      String(value),
    ),
  read: (form, name) => JSON.parse(form[name] || "null"),
};

const amount = (show, units, round) => ({
  show,
  control(name, value, placeholder) {
    const [factor] = units.findLast(([factor]) => value && value % factor === 0) ?? units[0];
    const unit = select(`${name}_unit`, units, factor);
    unit.ariaLabel = "Unit";
    return h(
      ".amount",
      {},
      input(name, { type: "number", min: 0, step: "any", value: value && value / factor, placeholder }),
      unit,
    );
  },
  read: (form, name) => (form[name] ? round(form[name] * form[`${name}_unit`]) : null),
});
const TIME = amount(
  duration,
  [
    [1, "seconds"],
    [60, "minutes"],
    [3600, "hours"],
    [86_400, "days"],
  ],
  Number,
);
const BYTES = amount(
  size,
  [
    [2 ** 10, "KiB"],
    [2 ** 20, "MiB"],
  ],
  Math.round,
);

const SETTINGS = [
  ["copies", "Copies", COUNT],
  ["pools", "Pool of each copy", NAMES],
  ["migrate_after_seconds", "Due for tape after", TIME],
  ["acknowledge_on_tape", "Answer only once on tape", SWITCH],
  ["pack_below_bytes", "Pack objects below", BYTES],
  ["stub_size_bytes", "Stub size", BYTES],
  ["compression", "Compression", SWITCH],
  ["encryption", "Encryption", SWITCH],
  ["pin", "Keep in the cache", SWITCH],
  ["replicate_to", "Replicate to", NAMES],
  ["replicate_deletions", "Replicate deletions", SWITCH],
];

const shown = (rule) =>
  SETTINGS.filter(([name]) => name in rule).map(([name, label, kind]) => [label, kind.show(rule[name])]);

const unmet = (policy) => policy.unmet && h("p.problem", {}, `Cannot be met: ${policy.unmet}.`);

export async function policies() {
  const list = await get("/policies");
  const columns = [
    ["Applies to", (policy) => h("span.key", {}, url(policy.bucket, policy.prefix))],
    [
      "Settings",
      (policy) => [
        h(
          ".actions.start",
          {},
          shown(policy.rule).map(([label, value]) => badge("plain", `${label}: ${value}`)),
        ),
        unmet(policy),
      ],
    ],
    [
      "Change",
      (policy) =>
        h(
          ".actions",
          {},
          button("Edit…", () => edit(policy)),
          button("Remove…", () => remove(policy)),
        ),
      "number",
    ],
  ];
  return [
    heading(
      "Policies",
      button("Add a policy…", () => edit({ ...list.default, rule: {} }), "primary"),
    ),
    card("By bucket and prefix", table(list.policies, columns, "There is none, so the defaults apply to everything.")),
    card(
      "Defaults",
      muted("From the configuration. Each setting comes from the longest prefix that has it, or else from here."),
      unmet(list.default),
      facts(...shown(list.default.effective)),
    ),
  ];
}

function edit({ bucket, prefix, rule, effective }) {
  const controls = SETTINGS.map(([name, label, kind]) => {
    const inherited = name in rule || !(name in effective) ? "" : kind.show(effective[name]);
    return field(label, kind.control(name, rule[name], inherited));
  });
  const place = bucket
    ? []
    : [
        field("Bucket", input("bucket", { required: true })),
        field("Prefix", input("prefix", { placeholder: "The whole bucket" })),
      ];
  const submit = (form) => {
    const changed = SETTINGS.map(([name, , kind]) => [name, kind.read(form, name)]).filter(
      ([name, value]) => JSON.stringify(value) !== JSON.stringify(rule[name] ?? null),
    );
    if (!changed.length) throw new Error("No setting has been changed.");
    return start("/policy", {
      bucket: bucket || form.bucket.trim(),
      prefix: form.prefix ?? prefix,
      rule: Object.fromEntries(changed),
    });
  };
  dialog({
    title: bucket ? `The policy of ${url(bucket, prefix)}` : "Add a policy",
    body: [
      h(".pairs", {}, place, controls),
      h("small", {}, "A setting left empty is inherited. More copies are made of existing objects too."),
    ],
    action: "Save",
    submit,
  });
}

const remove = ({ bucket, prefix, rule }) =>
  dialog({
    title: `Remove the policy of ${url(bucket, prefix)}?`,
    body: [
      h("p", {}, "These settings will then come from a shorter prefix or the defaults. No object is deleted."),
      facts(...shown(rule)),
    ],
    action: "Remove",
    danger: true,
    submit: () => start("/policy", { bucket, prefix, clear: true }),
  });
