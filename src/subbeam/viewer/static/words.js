// One dwell in words and numbers, and the notes under the pictures.

import { SIGMAS, angle, brief, clamp, fixed, measure, plural, turnName, turnOf, turnText, whole } from "./numbers.js";
import { element, listed, replace, say, sentences, signed } from "./text.js";
import { styleOf } from "./theme.js";

// A live scan returns to a target only every so often, and that needs no remark.
const LIVE_DWELLS = 30;

function verdict({ report, pulse, dwell, cell, total_cells: cells }, isHeld) {
  if (!report) return cells > 1 ? `No target in cell ${cell}` : "No report yet";
  const parts = [report.points.length ? plural(report.points.length, "target") : "No target"], mark = (flag) => (report.flags.includes(flag) ? " (folded)" : "");
  if (cells > 1) parts.push(`in cell ${cell}`);
  if (report.range_m !== null) parts.push(`at ${measure(report.range_m)} m${mark("folded_range")}`);
  // A track knows the speed beyond what one dwell's Doppler can tell.
  const unfolded = report.points.find((point) => point.track_velocity_mps !== null)?.track_velocity_mps;
  if ((unfolded ?? report.velocity_mps) !== null) parts.push(`and ${measure(unfolded ?? report.velocity_mps)} m/s radial${unfolded === undefined ? mark("folded_speed") : ""}`);
  const age = Math.floor((pulse - report.first_pulse) / Math.max(dwell, report.pulses));
  return `${parts.join(" ")}, pulse ${whole(report.first_pulse)}${age > (isHeld ? 0 : LIVE_DWELLS) ? ` (${plural(age, "dwell")} earlier)` : ""}`;
}

// Each column is a title and a cell. On a plane, the direction cosine stands under its angle.
function targetColumns(frame) {
  const { planar, level, vertical, report: { points } } = frame;
  const cosine = (axis) => (point) => `${fixed(point[axis], 4)} ± ${fixed(SIGMAS * point[`sigma_${axis}`], 4)}`;
  const known = (value, text) => (value == null ? "" : text(value));
  const turn = [`${turnName(frame)} ± 2σ`, (point) => known(turnOf(point, frame), (value) => turnText(value, point.sigma_bearing_deg ?? point.sigma_azimuth_deg, frame))];
  const rise = ["elevation ± 2σ", (point) => known(point.elevation_deg, (value) => angle(value, point.sigma_elevation_deg))];
  const over = ([title, cell], axis) => [[title, element("small", `${axis} ± 2σ`)], (point) => [cell(point), element("small", cosine(axis)(point))]];
  const optional = (title, key, decimals) => (points.some((point) => point[key] !== null) ? [[title, (point) => known(point[key], (value) => fixed(value, decimals))]] : []);
  const name = (point) => signed(element("span", `${point.track ?? "none"}${point.track_count > 1 ? ` ×${point.track_count}` : ""}`), styleOf(point.track));
  const directions = level ? [turn, rise] : planar ? [over(turn, "u"), over(rise, "v")] : vertical ? [over(rise, "u")] : [turn, ["u ± 2σ", cosine("u")]];
  return [["track", name], ...directions, ...(planar ? [] : [...optional("height m", "height_m", 1), ...optional("image", "reflection", 2)]), ...optional("SNR dB", "snr_db", 1)];
}

function showTargets(frame) {
  if (!frame.report?.points.length) return replace("targets", []);
  const columns = targetColumns(frame), line = (tag, cells) => element("tr", cells.map((cell) => element(tag, cell)));
  replace("targets", [line("th", columns.map(([title]) => title)), ...frame.report.points.map((point) => line("td", columns.map(([, cell]) => cell(point))))]);
}

// Each bar is a statistic over its own threshold, from a tenth to a hundredfold, so that the thresholds share one line.
function showTest({ report, alpha }) {
  const steps = (report?.statistics ?? []).slice(0, report?.thresholds.length);
  replace("test", steps.flatMap((statistic, step) => {
    const threshold = report.thresholds[step], passed = statistic > threshold, bar = element("span", "", passed ? "bar passed" : "bar");
    const decades = threshold > 0 && statistic > 0 ? Math.log10(statistic / threshold) : passed ? 2 : -1;
    bar.style.setProperty("--length", `${clamp((100 * (decades + 1)) / 3, 2, 100)}%`);
    const answer = `${passed ? "yes" : "no"}: ${brief(statistic)} ${passed ? ">" : "≤"} ${brief(threshold)}`;
    return [element("span", step ? `More than ${step}?` : "Any target?"), bar, element("span", answer)];
  }));
  say("test-title", `Sequential test${alpha === null ? "" : `, alpha = ${brief(alpha)}`}`);
  const fit = report && `${listed(`Misfit ${fixed(report.misfit_db, 1)} dB`, ...report.flags)}.`;
  say("test-note", sentences(report && (steps.length ? "Red: threshold, on a log scale." : "These reports lack its steps."), report && alpha === null && "Reports do not hold alpha.", fit));
}

export function describe(frame, isHeld) {
  const { level, north, array, timeline, track, heights } = frame, planar = frame.planar && !level, truth = timeline.truth.length > 0;
  say("source", [frame.source, array?.name, frame.stream && `stream ${frame.stream}`].filter(Boolean).join(" · "));
  say("verdict", verdict(frame, isHeld));
  say("beam-note", frame.report ? sentences(
    array ? `Grey: ordinary beam${planar ? ", 3 dB a shade" : ""}.` : "Give --array to see the ordinary beam.",
    `${level ? "Wedges" : planar ? "Ellipses" : "Bars"}: 2σ.`,
    truth && `${planar ? "+" : "Dotted"}: truth.`,
    level && !north && "The array has no heading, so north is not known.",
  ) : "");
  say("timeline-title", `${level ? "Bearing" : frame.vertical ? "Elevation" : "Direction"} against time${track === null ? "" : `, following track ${track}`}`);
  say("timeline-note", sentences(`Marks: ${timeline.thinned ? "a sample of the dwells" : "dwells"}. Lines: tracks ± 2σ. ×: no track.`, truth && "Dots: truth.", "Click to look at a dwell."));
  say("height-title", `Height against range, track ${track}`);
  say("height-note", sentences("Marks: dwells.", heights?.some((row) => row[2] !== null) && "Line: the track ± 2σ.", heights?.some((row) => row[4] !== null) && "×: what an ordinary beam would say.", heights?.some((row) => row[5] !== null) && "Dots: truth."));
  showTargets(frame);
  showTest(frame);
}
