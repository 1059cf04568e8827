// Talking to the server, and building elements. Text only ever becomes text nodes, never markup.

export const $ = (selector) => document.querySelector(selector);

const SVG_TAGS = new Set(["svg", "path", "circle", "text", "title"]);

export function element(tag, attributes = {}, ...children) {
  const made = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "onclick") made.addEventListener("click", value);
    else if (name === "style") Object.assign(made.style, value);
    else made.setAttribute(name, value);
  }
  made.append(...children);
  return made;
}

export async function call(path, body = {}) {
  const headers = { authorization: `Bearer ${sessionStorage.token}` };
  const response = await fetch(`api/${path}`, { method: "POST", headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The console cannot be reached.");
  });
  const value = await response.json();
  if (response.ok) return value;
  if (response.status === 401 && path !== "login") dispatchEvent(new Event("logged-out"));
  const lines = [value.code ? `${value.message} (${value.code})` : value.message, value.detail, value.hint];
  throw new Error(lines.filter(Boolean).join("\n"));
}

/** The rows of each statement, as objects of strings. */
export async function query(channel, sql) {
  const answers = await call("sql", { channel, sql });
  const named = (columns, row) => Object.fromEntries(columns.map((name, at) => [name, row[at]]));
  return answers.map(({ columns, rows }) => rows.map((row) => named(columns, row)));
}

export const literal = (text) => `'${text.replaceAll("'", "''")}'`;

export function figure(value) {
  const number = Number(value);
  const maximumFractionDigits = number < 1 ? 2 : number < 100 ? 1 : 0;
  return value == null ? "" : number.toLocaleString("en", { maximumFractionDigits });
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return bytes == null ? "" : `${figure(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function table(columns, rows, isNumber = () => false) {
  const cell = (tag) => (value, at) =>
    element(tag, { class: value === null ? "faint" : isNumber(at) ? "number" : "" }, value ?? "NULL");
  const line = (tag) => (values) => element("tr", {}, ...values.map(cell(tag)));
  return element("table", {}, element("thead", {}, line("th")(columns)), element("tbody", {}, ...rows.map(line("td"))));
}
