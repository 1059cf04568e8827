// The nodes with their buttons, the migrations, and the ring.

import { $, element, figure, literal, query, size } from "./base.js";

const COLOURS = ["#2f81d8", "#e07b28", "#2fa06a", "#9a62cf", "#d4537e", "#1aa5b0", "#a89520", "#7d8794"];

/** A node keeps its colour while others come and go. */
const colours = new Map();

/** For each node that is taking on ranges, the most that it has lacked. */
const lacked = new Map();

function colour(address) {
  if (!colours.has(address)) colours.set(address, COLOURS[colours.size % COLOURS.length]);
  return colours.get(address);
}

/** Shows that something is under way, and then how it ended. */
export async function report(doing, work) {
  const status = $("#change");
  [status.className, status.textContent] = ["faint", `${doing}…`];
  [status.className, status.textContent] = await work.then(
    () => ["active", `${doing}: done.`],
    (error) => ["error", `${doing}: ${error.message}`],
  );
}

function change(doing, name, ...addresses) {
  report(doing, query("changes", `SELECT crescando.${name}(${addresses.map(literal).join(", ")})`));
}

$("#rebalance").addEventListener("click", () => change("Rebalancing", "rebalance"));

/** Each is a label, what it does, and doing it. */
function actions({ address, state }, nodes, demo) {
  const standby = nodes.find((node) => node.state === "standby")?.address;
  const sure = (question, act) => () => confirm(question) && act();
  const expand = () => change(`Expanding to ${address}`, "activate_node", address);
  const contract = () => change(`Removing ${address}`, "remove_node", address);
  const replace = () => change(`Replacing ${address}`, "replace_node", address, standby);
  return [
    state === "standby" && ["Expand", "Give this standby its share", expand],
    state !== "standby" && standby && ["Replace", `Hand its ranges to ${standby}`, sure(`Replace ${address} with ${standby}?`, replace)],
    nodes.length > 1 && ["Contract", "Move its ranges to others, and take it out", sure(`Take ${address} out of the cluster?`, contract)],
    demo?.running.includes(address) && ["Stop", "Kill its process", () => demo.stop(address)],
  ].filter(Boolean);
}

function showNodes(nodes, activity, demo) {
  const body = $("#nodes tbody");
  const rows = nodes.map((node) => {
    const name = node.address ?? "this node";
    const row = [...body.rows].find((row) => row.dataset.name === name) ?? element("tr", { "data-name": name });
    const number = (text) => element("td", { class: "number" }, text);
    const cells = [
      element("td", {}, element("span", { style: { color: colour(name) } }, "● "), name),
      element("td", { class: node.state }, node.state),
      element("td", {}, node.is_leader === "t" ? "leader" : node.is_router === "t" ? "router" : ""),
      number(figure(node.rows)),
      number(size(node.bytes)),
      number(size(activity.find(({ address }) => address === node.address)?.resident_bytes)),
      element("td", { class: "number" }, ...actions(node, nodes, demo).map(([label, title, onclick]) => element("button", { title, onclick }, label))),
    ];
    // What has not changed stays, so that a button does not vanish under a click or lose the focus.
    cells.forEach((cell, at) => {
      if (!row.cells[at]) row.append(cell);
      else if (!cell.isEqualNode(row.cells[at])) row.cells[at].replaceWith(cell);
    });
    return row;
  });
  if (rows.length !== body.rows.length || rows.some((row, at) => row !== body.rows[at])) body.replaceChildren(...rows);
}

function showMigrations(activity) {
  const bars = [];
  for (const { address, missing_share: missing } of activity) {
    if (Number(missing) === 0) {
      lacked.delete(address);
      continue;
    }
    const max = lacked.set(address, Math.max(lacked.get(address) ?? 0, missing)).get(address);
    const text = `${address} has ${figure(100 * missing)}% of the ring still to fetch`;
    bars.push(element("label", {}, text, element("progress", { max, value: max - missing })));
  }
  $("#migrations").replaceChildren(...bars);
}

function showRing(nodes, keyspace) {
  const gap = Math.min(14, 56 / nodes.length);
  const turn = (place) => Number(BigInt(`0x${place}`) >> 32n) / 2 ** 32;
  const parts = nodes.flatMap(({ address, state }, at) => {
    const [name, radius] = [address ?? "this node", 102 - gap * at];
    const point = (turn) => `${radius * Math.sin(2 * Math.PI * turn)} ${-radius * Math.cos(2 * Math.PI * turn)}`;
    const has = (list) => address === null || list?.split(/, */).includes(address);
    const arcs = keyspace.filter((range) => has(range.holders) || has(range.incoming)).map((range) =>
      element(
        "path",
        {
          d: `M${point(turn(range.first_place))}A${radius} ${radius} 0 0 1 ${point(turn(range.last_place))}`,
          stroke: colour(name),
          opacity: state === "suspected" ? 0.25 : 1,
          "stroke-width": gap * 0.7,
          "stroke-dasharray": has(range.holders) ? "none" : "3 3",
        },
        element("title", {}, `${name}: ${range.first_place} to ${range.last_place}`),
      ),
    );
    return [element("circle", { class: "grid", r: radius }), ...arcs];
  });
  const half = (x, anchor, text) => element("text", { x, y: 3, "text-anchor": anchor }, text);
  $("#ring").replaceChildren(...parts, element("path", { class: "grid", d: "M0 -110V110" }), half(5, "start", "hash"), half(-5, "end", "range"));
}

export function showCluster(nodes, activity, keyspace, demo) {
  showNodes(nodes, activity, demo);
  showMigrations(activity);
  showRing(nodes, keyspace);
}
