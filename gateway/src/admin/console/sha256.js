// SHA-256 and HMAC. Browsers withhold their own from pages served over plain HTTP, as the console often is on a LAN.

const primes = [];
for (let n = 2; primes.length < 64; n++) if (primes.every((prime) => n % prime)) primes.push(n);
const fraction = (root) => ((root % 1) * 2 ** 32) >>> 0;
const INITIAL = primes.slice(0, 8).map((prime) => fraction(Math.sqrt(prime)));
const ROUND = primes.map((prime) => fraction(Math.cbrt(prime)));

const rotate = (word, bits) => (word >>> bits) | (word << (32 - bits));
const bytesOf = (data) => (typeof data === "string" ? new TextEncoder().encode(data) : data);

export function sha256(data) {
  const message = bytesOf(data);
  const padded = new Uint8Array(Math.ceil((message.length + 9) / 64) * 64);
  const view = new DataView(padded.buffer);
  padded.set(message);
  padded[message.length] = 0x80;
  view.setBigUint64(padded.length - 8, BigInt(message.length * 8));

  const state = Uint32Array.from(INITIAL);
  const schedule = new Uint32Array(64);
  for (let block = 0; block < padded.length; block += 64) {
    let [a, b, c, d, e, f, g, h] = state;
    for (let i = 0; i < 64; i++) {
      if (i < 16) {
        schedule[i] = view.getUint32(block + 4 * i);
      } else {
        const [early, late] = [schedule[i - 15], schedule[i - 2]];
        const mixed =
          (rotate(early, 7) ^ rotate(early, 18) ^ (early >>> 3)) +
          (rotate(late, 17) ^ rotate(late, 19) ^ (late >>> 10));
        schedule[i] = schedule[i - 16] + schedule[i - 7] + mixed;
      }
      const first = h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + ((e & f) ^ (~e & g)) + ROUND[i] + schedule[i];
      const second = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
      [a, b, c, d, e, f, g, h] = [(first + second) | 0, a, b, c, (d + first) | 0, e, f, g];
    }
    [a, b, c, d, e, f, g, h].forEach((word, i) => (state[i] += word));
  }
  state.forEach((word, i) => view.setUint32(4 * i, word));
  return padded.slice(0, 32);
}

export function hmac(key, data) {
  const block = new Uint8Array(64);
  block.set(bytesOf(key).length > 64 ? sha256(key) : bytesOf(key));
  const keyed = (mask, message) => sha256(Uint8Array.of(...block.map((byte) => byte ^ mask), ...message));
  return keyed(0x5c, keyed(0x36, bytesOf(data)));
}

export const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
