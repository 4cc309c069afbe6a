import { h, svg } from "./dom.js";
import { duration, rate } from "./format.js";

const [WIDTH, HEIGHT] = [600, 100];

function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 4, 6, 8, 10].map((step) => step * magnitude).find((top) => top >= value);
}

// Rates over the last `seconds`. Each of `series` is [label, field of a sample].
export function chart(samples, seconds, series) {
  const end = Date.parse(samples.at(-1)?.time);
  const x = (sample) => WIDTH * (1 - (end - Date.parse(sample.time)) / (seconds * 1000));
  const shown = samples.filter((sample) => x(sample) >= 0);
  const peak = (field) => Math.max(0, ...shown.map((sample) => sample[field]));
  const top = roundUp(Math.max(1e6, ...series.map(([, field]) => peak(field))));

  const curves = series.map(([, field], index) => {
    if (!shown.length) return null;
    const points = shown.map((sample) => `${x(sample).toFixed(1)},${(HEIGHT * (1 - sample[field] / top)).toFixed(1)}`);
    return svg(
      "g",
      { class: `series-${index}` },
      svg("polygon", { points: `${x(shown[0]).toFixed(1)},${HEIGHT} ${points.join(" ")} ${WIDTH},${HEIGHT}` }),
      svg("polyline", { points: points.join(" ") }),
    );
  });
  const summary = series.map(([label, field]) => `${label}: at most ${rate(peak(field))}`).join(". ");
  const grid = [0, HEIGHT / 2, HEIGHT].map((y) => svg("line", { x1: 0, x2: WIDTH, y1: y, y2: y }));
  const legend = series.map(([label, field], index) =>
    h(`span.series-${index}`, {}, label, " ", h("b", {}, rate(shown.at(-1)?.[field] ?? 0))),
  );
  return h(
    ".chart",
    {},
    h(".legend", {}, legend),
    h(
      ".scale",
      { "aria-hidden": "true" },
      [top, top / 2, 0].map((value) => h("span", {}, value ? rate(value) : "0")),
    ),
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": summary },
      grid,
      curves,
    ),
    h(
      ".times",
      { "aria-hidden": "true" },
      [seconds, seconds / 2, 0].map((ago) => h("span", {}, ago ? `${duration(ago)} ago` : "now")),
    ),
  );
}
