// The last two minutes of throughput, latency and sharing, from the nodes' growing counts.

import { $, element, figure } from "./base.js";

const SPAN_MS = 120_000;
const FIRST_BUCKET_MS = 0.032;
const [WIDTH, HEIGHT, LEFT] = [400, 110, 44];

/** Each line is a field of a sample, a label and a colour. */
const CHARTS = {
  throughput: [["statements", "in all", "--accent"], ["failed", "failed", "--bad"]],
  latency: [["median", "median", "--accent"], ["tail", "99th percentile", "--warn"]],
  sharing: [["sharing", "on average", "--good"]],
};

let samples = [];
let last = new Map();

/** What all nodes have done a second since each last answered. A node that has restarted adds nothing. */
function rates(activity, time) {
  const [sums, seen] = [[], new Map()];
  for (const node of activity.filter((node) => node.statements !== null)) {
    const counts = [node.statements, node.failed, node.scans, node.scan_company, ...node.latencies.slice(1, -1).split(",")];
    const before = last.get(node.address);
    seen.set(node.address, { counts, time });
    if (!before || counts.some((count, at) => count - before.counts[at] < 0)) continue;
    counts.forEach((count, at) => (sums[at] = (sums[at] ?? 0) + (1000 * (count - before.counts[at])) / (time - before.time)));
  }
  last = seen;
  return sums;
}

/** Each bucket reaches twice as far as the one before. Within one, the estimate is by interpolation. */
function percentile(buckets, share) {
  let left = share * buckets.reduce((sum, count) => sum + count, 0);
  for (const [at, count] of buckets.entries()) {
    if (count > 0 && left <= count) return FIRST_BUCKET_MS * 2 ** (at - 1 + left / count);
    left -= count;
  }
  return 0;
}

export function plot(activity, time) {
  const [statements, failed, scans, company, ...buckets] = rates(activity, time);
  if (statements === undefined) return;
  const [median, tail] = [0.5, 0.99].map((share) => percentile(buckets, share));
  samples = samples.filter((sample) => sample.time > time - SPAN_MS);
  samples.push({ time, statements, failed, median, tail, sharing: scans ? company / scans : 0 });
  for (const [id, lines] of Object.entries(CHARTS)) draw($(`#${id}`), lines, time);
}

function draw(card, lines, now) {
  const greatest = Math.max(1, ...samples.flatMap((sample) => lines.map(([field]) => sample[field])));
  const power = 10 ** Math.floor(Math.log10(greatest));
  const top = power * [1, 2, 4, 6, 10].find((step) => step * power >= greatest);
  const span = Math.max(SPAN_MS / 6, now - samples[0].time);
  const x = (time) => WIDTH - ((now - time) / span) * (WIDTH - LEFT);
  const y = (value) => 6 + (1 - value / top) * (HEIGHT - 24);

  const svg = element("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": true });
  const label = (x, y, anchor, text) => element("text", { x, y, "text-anchor": anchor }, text);
  for (const value of [0, top / 2, top]) {
    svg.append(element("path", { class: "grid", d: `M${LEFT} ${y(value)}H${WIDTH}` }), label(LEFT - 6, y(value) + 3, "end", figure(value)));
  }
  svg.append(label(LEFT, HEIGHT - 2, "start", `${Math.round(span / 1000)} s ago`), label(WIDTH, HEIGHT - 2, "end", "now"));
  const legend = element("div");
  for (const [field, name, colour] of lines) {
    const d = `M${samples.map((sample) => `${x(sample.time)} ${y(sample[field])}`).join("L")}`;
    svg.append(element("path", { d, "stroke-width": 1.8, style: { stroke: `var(${colour})` } }));
    const value = element("b", { style: { color: `var(${colour})` } }, figure(samples.at(-1)[field]));
    legend.append(element("span", {}, value, name));
  }
  card.replaceChildren(card.firstElementChild, legend, svg);
}
