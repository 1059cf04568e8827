// Logging in, and asking for the cluster's state over and over.

import { $, call, element, figure, query, size, table } from "./base.js";
import { plot } from "./charts.js";
import { showCluster } from "./cluster.js";
import { followDemo } from "./demo.js";
import "./editor.js";

const CLUSTER = "TABLE crescando.activity; TABLE crescando.nodes; TABLE crescando.keyspace";
const TABLES = `SELECT relid::regclass AS name, n_live_tup AS rows, pg_total_relation_size(relid) AS bytes
  FROM pg_stat_user_tables ORDER BY 3 DESC, relname`;

async function refreshCluster() {
  const asked = performance.now();
  const [activity, nodes, keyspace] = await query("nodes", CLUSTER);
  plot(activity, asked);
  showCluster(nodes, activity, keyspace, await followDemo());
  $("#trouble").textContent = "";
}

async function refreshTables() {
  const [tables] = await query("tables", TABLES);
  const rows = tables.map(({ name, rows, bytes }) => [name, figure(rows), size(bytes)]);
  const shown = rows.length ? table(["Name", "Rows", "One copy"], rows, (at) => at > 0) : "There are none yet.";
  $("#tables").replaceChildren(shown);
}

async function repeat(refresh, milliseconds, complain) {
  for (const token = sessionStorage.token; token === sessionStorage.token; ) {
    const pause = new Promise((resolve) => setTimeout(resolve, milliseconds));
    await refresh().catch((error) => token === sessionStorage.token && complain(error.message));
    await pause;
  }
}

function show() {
  const isIn = Boolean(sessionStorage.token);
  $("#login").hidden = isIn;
  $("main").hidden = $("#logout").hidden = !isIn;
  $("#who").textContent = isIn ? sessionStorage.who : "";
  $("#trouble").textContent = "";
  $("#results").replaceChildren();
  if (!isIn) return;
  repeat(refreshCluster, 1000, (message) => ($("#trouble").textContent = message));
  repeat(refreshTables, 3000, (message) => $("#tables").replaceChildren(element("p", { class: "error" }, message)));
}

async function logIn() {
  const credentials = Object.fromEntries(new FormData($("#login")));
  sessionStorage.token = await call("login", credentials);
  sessionStorage.who = `${credentials.user} in ${credentials.database}`;
  $("#login").password.value = $("#login-error").textContent = "";
}

$("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  logIn().then(show, (error) => ($("#login-error").textContent = error.message));
});

$("#logout").addEventListener("click", () => call("logout").finally(() => dispatchEvent(new Event("logged-out"))));

addEventListener("logged-out", () => {
  sessionStorage.removeItem("token");
  show();
});

// A server with no password needs no form. One that refuses gets the form, with nothing to complain of.
if (!sessionStorage.token) await logIn().catch(() => {});
show();
