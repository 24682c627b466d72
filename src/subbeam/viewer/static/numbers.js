// Numbers and angles as text, and direction cosines as degrees.

export const SIGMAS = 2;
export const RADIANS = Math.PI / 180;
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const wrapped = (degrees) => ((degrees % 360) + 360) % 360;

// Rounded first, so that nothing reads -0.00, and no bearing 360.0.
export const fixed = (value, decimals) => (Number(value.toFixed(decimals)) || 0).toFixed(decimals);
export const bearing = (value, decimals) => wrapped(Number(value.toFixed(decimals))).toFixed(decimals);

const grouped = new Intl.NumberFormat("en");
export const whole = (value) => grouped.format(Math.round(value) || 0);
export const plural = (count, word) => `${whole(count)} ${word}${count === 1 ? "" : "s"}`;
export const measure = (value) => (Math.abs(value) < 99.95 ? fixed(value, Math.abs(value) < 9.995 ? 2 : 1) : whole(value));
export const brief = (value) => (Math.abs(value) >= 1e4 || (value && Math.abs(value) < 0.001) ? value.toExponential(1) : String(Number(value.toPrecision(3))));

// An angle with its error bar, to as many decimals as that deserves.
export function angle(value, sigma, format = fixed) {
  if (sigma == null) return `${format(value, 2)}°`;
  const bar = SIGMAS * sigma, decimals = bar < 0.01 ? 3 : bar < 1 ? 2 : 1;
  return `${format(value, decimals)} ± ${fixed(Math.max(bar, 0.001), decimals)}°`;
}

// A number of pulses in seconds, or in dwells where their rate is not known.
export function duration(pulses, { pulse_rate_hz: rate, dwell }) {
  if (!rate) return plural(Math.round(pulses / dwell), "dwell");
  return `${fixed(pulses / rate, pulses / rate < 1 ? 2 : pulses / rate < 100 ? 1 : 0)} s`;
}

// Without a heading a bearing is only an azimuth, which a level array counts from 0 to 360.
export const turnName = ({ north, level }) => (north ? "bearing" : level ? "relative bearing" : "azimuth");

export function turnOf({ bearing_deg: bearingDeg, azimuth_deg: azimuthDeg }, { north, level }) {
  return (north || level ? bearingDeg : null) ?? azimuthDeg ?? bearingDeg;
}

export const turnText = (value, sigma, { north, level }) => angle(value, sigma, north || level ? bearing : fixed);

// Azimuth and elevation on an upright array. On a line, the first is the angle whose sine is u.
export function anglesDeg(u, v, tiltDeg) {
  const w = Math.sqrt(Math.max(1 - u * u - v * v, 0)), cosine = Math.cos(tiltDeg * RADIANS), sine = Math.sin(tiltDeg * RADIANS);
  const forward = w * cosine - v * sine, up = v * cosine + w * sine;
  return [Math.atan2(u, forward) / RADIANS, Math.atan2(up, Math.hypot(u, forward)) / RADIANS];
}
