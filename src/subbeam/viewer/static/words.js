// The parts of the page that are text. Everything goes in through textContent, so that a feed cannot write markup.

export const byId = (id) => document.getElementById(id);
const whole = (value) => Math.round(value).toLocaleString("en");
const plural = (count, word) => `${whole(count)} ${word}${count === 1 ? "" : "s"}`;

function element(tag, content, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  if (Array.isArray(content)) made.append(...content);
  else made.textContent = content;
  return made;
}

// Leaving unchanged text alone keeps a selection in it, and keeps a screen reader quiet.
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function replace(id, children) {
  if (byId(id).textContent !== children.map((child) => child.textContent).join("")) byId(id).replaceChildren(...children);
}

function table(id, headings, rows) {
  const cell = (content) => (content instanceof Node ? content : element("td", content));
  const head = element("tr", headings.map((heading) => element("th", heading)));
  replace(id, rows.length ? [head, ...rows.map((row) => element("tr", row.map(cell)))] : []);
}

function targetRow(point, { planar, level }, styleOf) {
  const style = styleOf(point.track), sign = element("span", `${style.sign} `);
  sign.style.color = style.colour;
  const within = (value, sigma, digits) => `${value.toFixed(digits)} ± ${(2 * sigma).toFixed(digits)}`;
  const azimuth = point.azimuth_deg ?? (Math.asin(Math.min(Math.max(point.u, -1), 1)) * 180) / Math.PI;
  const direction = level
    ? [`${within(point.bearing_deg ?? 0, point.sigma_bearing_deg, 1)}°`]
    : [within(point.u, point.sigma_u, 4), planar ? within(point.v, point.sigma_v, 4) : `${azimuth.toFixed(2)}°`];
  return [element("td", [sign, String(point.track ?? "none")]), ...direction, point.snr_db.toFixed(1)];
}

const measure = (value) => (Math.abs(value) < 100 ? value.toFixed(Math.abs(value) < 10 ? 2 : 1) : whole(value));

function verdict({ report, pulse, dwell, cell, total_cells: cells }) {
  if (!report) return cells > 1 ? `No target in cell ${cell}` : "No report yet";
  const parts = [report.points.length ? plural(report.points.length, "target") : "No target"];
  if (cells > 1) parts.push(`in cell ${cell}`);
  if (report.range_m !== null) parts.push(`at ${measure(report.range_m)} m`);
  // A track knows the speed beyond what one dwell's Doppler can tell.
  const velocity = report.points.find((point) => point.track_velocity_mps !== null)?.track_velocity_mps ?? report.velocity_mps;
  if (velocity !== null) parts.push(`and ${measure(velocity)} m/s`);
  const age = Math.floor((pulse - report.first_pulse) / dwell);
  return `${parts.join(" ")}, pulse ${whole(report.first_pulse)}${age > 10 ? ` (${whole(age)} dwells earlier)` : ""}`;
}

export function describe(frame, styleOf) {
  const { report, level, array, timeline } = frame, planar = frame.planar && !level, truth = timeline.truth.length > 0;
  say("source", [frame.source, array?.name, frame.stream && `stream ${frame.stream}`].filter(Boolean).join(" · "));
  say("verdict", verdict(frame));
  const beam = array ? `Grey: ordinary beam${planar ? ", 3 dB a shade" : ""}.` : "Give --array to see the ordinary beam.";
  say("beam-note", `${beam} ${level ? "Wedges" : planar ? "Ellipses" : "Bars"}: 2σ.${truth ? ` ${planar ? "+" : "Dotted"}: truth.` : ""}`);
  say("timeline-title", `${level ? "Bearing" : "Direction"} against time${frame.track === null ? "" : `, following track ${frame.track}`}`);
  const marks = `Marks: ${timeline.thinned ? "a sample of the dwells" : "each dwell"}. Lines: tracks, ± 2σ. ×: no track.`;
  say("timeline-note", `${marks}${truth ? " Black dots: truth." : ""} Click or press ← → to look at a dwell.`);
  const rows = (report?.points ?? []).map((point) => targetRow(point, frame, styleOf));
  table("targets", ["track", ...(level ? ["bearing ± 2σ"] : ["u ± 2σ", planar ? "v ± 2σ" : "azimuth"]), "SNR dB"], rows);
}

function counted(counts) {
  return Object.entries(counts).filter(([, count]) => count).map(([name, count]) => `${name} ${whole(count)}`).join(", ");
}

const figure = (value, format) => (value === null ? "" : format(value));
const listed = (...parts) => parts.filter(Boolean).join(", ");

function stageRow(stage) {
  return [
    stage.name,
    element("td", stage.state, stage.state === "running" ? "" : "trouble"),
    figure(stage.busy, (share) => `${whole(100 * share)} %`),
    figure(stage.queue_bytes, (bytes) => (bytes / 2 ** 20).toFixed(1)),
  ];
}

export function showHealth({ health, report }) {
  table("stages", ["stage", "state", "busy", "queue MB"], health.stages.map(stageRow));
  const delays = health.delay_s.map((delay, index) => figure(delay, () => `${["median", "99 %"][index]} ${(1000 * delay).toFixed(1)} ms`));
  const lost = counted(health.losses ?? {});
  const lines = [
    ["Problem", health.problems.join(" "), true],
    ["Pulses", figure(health.pulses_per_s, (rate) => `${whole(rate)} a second`)],
    ["Reports", listed(figure(health.reports_per_s, (rate) => `${whole(rate)} a second`), figure(health.reports, (all) => `${whole(all)} in all`))],
    ["Delay", listed(...delays)],
    ["Losses", lost || (health.losses && "none"), lost],
    ["Not drawn", counted(health.undrawn)],
    ["Flags so far", counted(health.flags) || "none"],
    ["This dwell", report && [`misfit ${report.misfit_db.toFixed(1)} dB`, ...report.flags].join(", "), report?.flags.length],
  ];
  const pair = ([name, text, trouble]) => [element("dt", name), element("dd", text, trouble ? "trouble" : "")];
  replace("health", lines.filter(([, text]) => text).flatMap(pair));
  replace("receiver", (health.receiver?.findings ?? []).flatMap(pair));
}
