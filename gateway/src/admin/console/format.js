import { now } from "./api.js";

function scaled(amount, base, units) {
  let power = 0;
  while (amount >= base - 0.05 && power < units.length - 1) [amount, power] = [amount / base, power + 1];
  return `${Number(amount.toFixed(amount < 100 && power ? 1 : 0))} ${units[power]}`;
}

export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]);

// In powers of 1000, as drives are rated.
export const rate = (bytes) => scaled(bytes, 1000, ["B/s", "kB/s", "MB/s", "GB/s"]);

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const parts = [
    [whole / 86_400, "d"],
    [(whole / 3600) % 24, "h"],
    [(whole / 60) % 60, "min"],
    [whole % 60, "s"],
  ];
  const first = parts.findIndex(([amount]) => amount >= 1);
  const shown = parts.slice(first, first + 2).filter(([amount]) => amount >= 1);
  return shown.map(([amount, unit]) => `${Math.floor(amount)} ${unit}`).join(" ") || "0 s";
}

// An estimate does not deserve its seconds.
export const roughly = (seconds) => duration(seconds < 90 ? Math.ceil(seconds / 5) * 5 : Math.round(seconds / 60) * 60);

export const age = (time) => duration((now() - Date.parse(time)) / 1000);

export function until(time) {
  const days = (Date.parse(time) - now()) / 86_400_000;
  return days > 730 ? "over two years" : days < 1 ? "under a day" : `about ${count(Math.round(days), "day")}`;
}

export const date = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const words = (name) => capital(name.replaceAll("_", " "));

// Shows the characters that would be invisible in a key, or would reverse the text after them.
export const visible = (text) =>
  text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (mark) => `\\u{${mark.codePointAt(0).toString(16)}}`);
