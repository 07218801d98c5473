// From the archive's integer samples to what is drawn.

const MILLIVOLTS_PER_UNIT = new Map([["nV", 1e-6], ["uV", 1e-3], ["mV", 1], ["V", 1e3]]);

export const isVoltage = ({ unit }) => MILLIVOLTS_PER_UNIT.has(unit);

// In the channel's unit, or `inMillivolts`; NaN where a sample is missing.
export function physical(samples, { gain, baseline, unit }, inMillivolts) {
  const scale = (inMillivolts ? MILLIVOLTS_PER_UNIT.get(unit) : 1) / gain;
  const values = new Float64Array(samples.length);
  for (let i = 0; i < values.length; i++) values[i] = ((samples[i] ?? NaN) - baseline) * scale;
  return values;
}
