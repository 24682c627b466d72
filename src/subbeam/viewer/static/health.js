// The state of the pipeline, of its stages and of the receiver. What is out of date is greyed, and gives no rates.

import { drawChannels } from "./overview.js";
import { fixed, plural, whole } from "./numbers.js";
import { byId, element, listed, replace } from "./text.js";

const RECENT_RESTART_S = 30;
const FAULTS = { down: "is down", silent: "is silent" };

const known = (value, format) => (value == null ? "" : format(value));
const seconds = (value) => `${fixed(value, value < 10 ? 1 : 0)} s`;
const counted = (counts) => listed(...Object.entries(counts).map(([name, count]) => count && `${name} ${whole(count)}`));
const pair = ([name, text, isTrouble]) => element("div", [element("dt", name), element("dd", text, isTrouble ? "trouble" : "")]);
const wasRestarted = (stage) => stage.restarted_s !== null && stage.restarted_s < RECENT_RESTART_S;

// What the last frame said of the health, `ageS` after the viewer itself stopped answering.
export function unheard(health, ageS) {
  const stages = health.stages.map((stage) => ({ ...stage, state: health.state === "ended" ? "finished" : "no word", age_s: stage.age_s + ageS, busy: null, queue_bytes: null, restarted_s: null }));
  return { ...health, stages, is_heard: false, data_age_s: health.data_age_s == null ? null : health.data_age_s + ageS };
}

function stageCard(stage) {
  const load = listed(known(stage.busy, (share) => `${whole(100 * share)} % busy`), stage.queue_bytes >= 2 ** 17 && `queue ${fixed(stage.queue_bytes / 2 ** 20, 1)} MB`);
  const past = listed(load, plural(stage.restarts, "restart"));
  const look = ["no word", "finished"].includes(stage.state) ? "stale" : stage.state in FAULTS || wasRestarted(stage) ? "trouble" : "";
  return element("li", [element("span", [element("b", stage.name), ` ${stage.state} `]), element("small", `${seconds(stage.age_s)} ago `), element("small", past)], look);
}

// Returns the faults, as sentences for the top of the page.
export function showHealth(health) {
  const isHeard = health.is_heard !== false, isFlowing = isHeard && health.state !== "ended", lost = counted(health.losses ?? {});
  const rate = (value) => isFlowing && known(value, (each) => `${whole(each)}/s`);
  const delays = health.delay_s.map((delay, index) => isFlowing && known(delay, () => `${["median", "99 %"][index]} ${fixed(1000 * delay, 1)} ms`));
  const lines = [
    ["Last data", known(health.data_age_s, (age) => `${seconds(age)} ago`)],
    ["Pulses", rate(health.pulses_per_s)],
    ["Reports", listed(rate(health.reports_per_s), known(health.reports, (all) => `${whole(all)} in all`))],
    ["Delay", listed(...delays)],
    ["Losses", lost || (health.losses && "none"), lost],
    ["Not drawn", counted(health.undrawn)],
    ["Flags", counted(health.flags) || "none"],
  ];
  replace("health", lines.filter(([, text]) => text).map(pair));
  replace("stages", health.stages.map(stageCard));
  const { receiver } = health;
  byId("receiver-panel").hidden = !receiver;
  for (const id of ["health", "receiver-panel"]) byId(id).classList.toggle("stale", !isHeard && health.state !== "ended" && health.state !== "saved");
  replace("receiver", (receiver?.findings ?? []).map(([name, text, isTrouble]) => pair([name, text.replaceAll("+-", "±"), isTrouble])));
  byId("channels").parentNode.hidden = !receiver?.by_channel.length;
  if (receiver?.by_channel.length) drawChannels(byId("channels"), receiver);
  if (!isHeard) return [];
  return [
    ...health.stages.filter((stage) => stage.state in FAULTS).map(({ name, state }) => `The ${name} ${FAULTS[state]}.`),
    ...health.stages.filter((stage) => !(stage.state in FAULTS) && wasRestarted(stage)).map(({ name }) => `The ${name} died, and was restarted.`),
    ...health.problems,
    ...(receiver?.findings ?? []).filter(([name]) => name === "Dead" || name === "Clipping").map(([, text]) => `Receiver: ${text}.`),
  ];
}
