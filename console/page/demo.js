// The panel of `crescando demo`: its load, and starting and killing its nodes.

import { $, call, figure } from "./base.js";
import { report } from "./cluster.js";

const RATES = [0, 100, 250, 500, 1000, 2000, 4000, 8000, 16000, 32000, 64000];
const EXAMPLE = `SELECT cityto, count(*), sum(yieldvalue) FROM ticket
WHERE name LIKE 'MA%' AND dateout > '2026-06-01'
GROUP BY cityto ORDER BY 2 DESC LIMIT 5`;

const rate = () => RATES[$("#rate").value];
const showRate = () => ($("#rate-shown").value = `${figure(rate())} a second`);
const setLoad = () => call("demo", { load: { rate: rate(), mix: $("#mix").value } });
const add = (standby) => () => report("Starting a node", call("demo", { add: { standby } }));

$("#rate").addEventListener("input", showRate);
$("#rate").addEventListener("change", setLoad);
$("#mix").addEventListener("change", setLoad);
$("#add-node").addEventListener("click", add(false));
$("#add-standby").addEventListener("click", add(true));

let isDemo = true;

/** The demo's running nodes and a way to stop one, or `null` in front of an ordinary server. */
export async function followDemo() {
  const status = isDemo ? await call("demo", "status") : null;
  isDemo = status !== null;
  if (!isDemo) return null;
  if ($("#demo").hidden) {
    $("#demo").hidden = false;
    $("#rate").value = RATES.findLastIndex((step) => step <= status.load.rate);
    $("#mix").value = status.load.mix;
    $("#sql").value = EXAMPLE;
    showRate();
  }
  if ($("#psql").textContent !== status.psql) $("#psql").textContent = status.psql;
  return { running: status.running, stop: (address) => report(`Stopping ${address}`, call("demo", { stop: address })) };
}
