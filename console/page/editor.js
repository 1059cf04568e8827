// The SQL box. It has one connection, so a transaction or a setting lasts from one run to the next.

import { $, call, figure, table } from "./base.js";

function summary({ columns, rows, count }) {
  const counted = `${figure(count)} ${count === 1 ? "row" : "rows"}`;
  if (!columns) return count ? `${counted} changed` : "Done";
  return rows.length < count ? `${counted}, of which ${figure(rows.length)} are shown` : counted;
}

async function run() {
  if ($("#run").disabled) return;
  const [outcome, started] = [$("#outcome"), performance.now()];
  [$("#run").disabled, $("#cancel").disabled] = [true, false];
  [outcome.className, outcome.textContent] = ["faint", "Running…"];
  $("#results").replaceChildren();
  try {
    const answers = await call("sql", { channel: "editor", sql: $("#sql").value });
    outcome.textContent = `${answers.map(summary).join("; ")} (${figure(performance.now() - started)} ms)`;
    $("#results").replaceChildren(...answers.filter(({ columns }) => columns).map(({ columns, rows }) => table(columns, rows)));
  } catch (error) {
    [outcome.className, outcome.textContent] = ["error", error.message];
  }
  [$("#run").disabled, $("#cancel").disabled] = [false, true];
}

$("#run").addEventListener("click", run);
$("#cancel").addEventListener("click", () => call("cancel", { channel: "editor" }));
$("#sql").addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && run());
