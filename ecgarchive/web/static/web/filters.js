// Display filters. Each is a biquad run forwards and backwards, so that no wave is shifted.

const WANDER_HZ = 0.5, MUSCLE_HZ = 40, NOTCH_Q = 12, PADDING_S = 3;
// Two passes of a second-order Butterworth filter are 3 dB down at this share of its corner.
const TWO_PASSES = (Math.SQRT2 - 1) ** 0.25;

export function chosenFilters({ wander, muscle, mains }) {
  return [
    wander && { kind: "high-pass", hz: WANDER_HZ },
    muscle && { kind: "low-pass", hz: MUSCLE_HZ },
    mains && { kind: "notch", hz: Number(mains) },
  ].filter(Boolean);
}

// Gaps stay gaps: each run between them is filtered on its own.
export function filtered(values, samplingRate, filters) {
  const biquads = filters.filter(({ hz }) => hz < samplingRate / 2).map((each) => biquad(each, samplingRate));
  if (!biquads.length) return values;
  const result = values.slice();
  for (let first = 0, stop = 0; first < values.length; first = ++stop) {
    while (stop < values.length && !Number.isNaN(values[stop])) stop++;
    if (stop - first < 2) continue;
    const run = values.subarray(first, stop), n = Math.min(run.length - 1, Math.ceil(PADDING_S * samplingRate));
    const padded = Float64Array.from([...run.slice(1, n + 1).reverse(), ...run, ...run.slice(-n - 1, -1).reverse()]);
    for (const each of biquads) {
      pass(padded, each);
      pass(padded, each);
    }
    result.set(padded.subarray(n, n + run.length), first);
  }
  return result;
}

function biquad({ kind, hz }, samplingRate) {
  const warp = { "high-pass": TWO_PASSES, "low-pass": 1 / TWO_PASSES, notch: 1 }[kind];
  const k = Math.tan((Math.PI * hz) / samplingRate) * warp, kk = k * k;
  const damping = k * (kind === "notch" ? 1 / NOTCH_Q : Math.SQRT2), a0 = 1 + damping + kk;
  const b = { "high-pass": [1, -2, 1], "low-pass": [kk, 2 * kk, kk], notch: [1 + kk, 2 * (kk - 1), 1 + kk] }[kind];
  return [...b, 2 * (kk - 1), 1 - damping + kk].map((each) => each / a0);
}

// In place, from the steady state of the first value; leaves the values reversed.
function pass(values, [b0, b1, b2, a1, a2]) {
  let x1 = values[0], x2 = x1, y1 = (x1 * (b0 + b1 + b2)) / (1 + a1 + a2), y2 = y1;
  for (let i = 0; i < values.length; i++) {
    const x = values[i];
    values[i] = b0 * x + b1 * x1 + b2 * x2 - a1 * y1 - a2 * y2;
    x2 = x1, x1 = x, y2 = y1, y1 = values[i];
  }
  values.reverse();
}
