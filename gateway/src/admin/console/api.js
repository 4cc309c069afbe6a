// The admin API, with every request signed by SigV4 as the command line's are. The secret is never sent or stored:
// the tab keeps only the signing keys for today and tomorrow. There is no cookie for another site to ride on.

import { hex, hmac, sha256 } from "./sha256.js";

const SCOPE = ["us-east-1", "s3", "aws4_request"];
const DAY = 86_400_000;

let session = JSON.parse(sessionStorage.getItem("session"));

export class SignedOut extends Error {}

export const accessKey = () => session?.accessKey;

// By the server's clock, since the browser's may be wrong.
export const now = () => Date.now() + (session?.clockOffset ?? 0);

const stamp = (time) => new Date(time).toISOString().replace(/[-:]|\.\d+/g, "");

export const encode = (text) =>
  encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);

export async function signIn(accessKey, secret) {
  const time = Date.parse((await send("/healthz")).headers.get("date")) || Date.now();
  const days = [time, time + DAY].map((day) => stamp(day).slice(0, 8));
  const keys = days.map((day) => [day, [...[day, ...SCOPE].reduce((key, part) => hmac(key, part), `AWS4${secret}`)]]);
  session = { accessKey, clockOffset: time - Date.now(), keys: Object.fromEntries(keys) };
  try {
    await get("/site");
  } catch (error) {
    signOut();
    throw error;
  }
  sessionStorage.setItem("session", JSON.stringify(session));
}

export function signOut() {
  session = null;
  sessionStorage.removeItem("session");
}

function signature(method, path, query, body) {
  const time = stamp(now());
  const day = time.slice(0, 8);
  const key = session?.keys[day];
  if (!key) throw new SignedOut("The session has ended. Sign in again.");
  const bodyHash = hex(sha256(body));
  const names = "host;x-amz-content-sha256;x-amz-date";
  const headers = `host:${location.host}\nx-amz-content-sha256:${bodyHash}\nx-amz-date:${time}\n`;
  const request = [method, path, query, headers, names, bodyHash].join("\n");
  const scope = [day, ...SCOPE].join("/");
  const signed = hex(hmac(Uint8Array.from(key), ["AWS4-HMAC-SHA256", time, scope, hex(sha256(request))].join("\n")));
  return {
    authorization: `AWS4-HMAC-SHA256 Credential=${session.accessKey}/${scope}, SignedHeaders=${names}, Signature=${signed}`,
    "x-amz-content-sha256": bodyHash,
    "x-amz-date": time,
  };
}

async function send(target, options) {
  try {
    return await fetch(target, { cache: "no-store", ...options });
  } catch {
    throw new Error("The server does not answer.");
  }
}

export async function call(method, route, parameters = {}, value = undefined) {
  const path = `/api/v1${route}`;
  const given = Object.keys(parameters).filter((name) => parameters[name] != null);
  const query = given
    .sort()
    .map((name) => `${name}=${encode(parameters[name])}`)
    .join("&");
  const body = value === undefined ? undefined : JSON.stringify(value);
  const headers = { ...signature(method, path, query, body ?? ""), "content-type": "application/json" };
  const response = await send(query ? `${path}?${query}` : path, { method, headers, body });
  const answer = await response.json().catch(() => ({ error: `The server answered ${response.status}.` }));
  if (response.ok) return answer;
  throw new (response.status === 403 ? SignedOut : Error)(answer.error);
}

export const get = (route, parameters) => call("GET", route, parameters);
export const post = (route, value = {}) => call("POST", route, {}, value);
