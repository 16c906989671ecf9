// The status page's script. Whatever the server sends goes into text nodes, never into markup.

/**
 * @typedef {Record<"millis" | "hits" | "misses" | "evictions" | "expirations" | "http_requests"
 *   | "http_nanos" | "resp_commands" | "resp_nanos" | "unsupported", number>} Step
 * @typedef {{max_memory: number | null, used_bytes: number, live_bytes: number,
 *   warning: string | null, compression: Record<"entries" | "original_bytes" | "stored_bytes"
 *   | "overhead_bytes", number>}} Memory
 * @typedef {{age_seconds: number | null, took_seconds: number | null, every_seconds: number | null,
 *   changes: number, is_running: boolean, last_failed: boolean}} Snapshot
 * @typedef {{points: {max_memory: number, miss_ratio: number}[], reliable: boolean}} Curve
 * @typedef {Node | string} Content
 *
 * @typedef {object} Status
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {number} entries
 * @property {Memory} memory
 * @property {Step[]} history Oldest first.
 * @property {{cause: string, count: number}[]} incidents
 * @property {{key: string, share: number, per_second: number}[]} hot_keys
 * @property {{http: number, resp: number, limit: number}} connections
 * @property {{address: string, name: string, library: string, last_command: string | null,
 *   idle_seconds: number}[]} clients
 * @property {{command: string, key: string | null, micros: number,
 *   age_seconds: number}[]} slow_commands
 * @property {{command: string, calls: number}[]} unsupported
 * @property {Snapshot | null} snapshot
 */

const POLL_MILLIS = 2000;
const PATIENCE_MILLIS = 5000;
/** The steps of the history that a chart's headline sums up: ten seconds. */
const RECENT_STEPS = 5;
/** The causes of incidents that mean that the server, and not a client, is in trouble. */
const OVERLOADS = new Map([
  ["too_many_connections", "Connections refused at the limit (--max-connections)"],
  ["accept_failed", "Connections that the system could not accept"],
  ["buffers_full", "Requests refused for lack of buffers (--max-buffered)"],
  ["pipeline_too_long", "Pipelines too long to buffer (--max-buffered)"],
  ["out_of_memory", "Writes refused for lack of memory"],
]);

// Numbers as text. NaN stands for a ratio with nothing to divide by.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
function count(value) {
  return Number.isNaN(value) ? "–" : compact.format(Math.round(value * 10) / 10);
}

/** @param {number} ratio */
function percent(ratio) {
  return Number.isNaN(ratio) ? "–" : `${Number((ratio * 100).toFixed(1))}%`;
}

/** @param {number} value @param {number} base @param {string[]} units */
function scaled(value, base, units) {
  if (!Number.isFinite(value)) return "–";
  let at = 0;
  for (; value >= base && at < units.length - 1; at++) value /= base;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${units[at]}`;
}

/** @param {number} bytes */
const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
/** @param {number} nanos */
const latency = (nanos) => scaled(nanos, 1000, ["ns", "µs", "ms", "s"]);
/** @param {string} name */
const commandName = (name) => name.replace("|", " ").toUpperCase();

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86_400)} days`;
}

// Elements.

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} className @param {Content[]} children */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {Content[]} children */
const note = (...children) => element("p", "note", ...children);
/** @param {string} tone @param {string} text */
const legend = (tone, text) => element("span", `legend ${tone}`, text);
/** @param {string} value @param {string} unit */
const figure = (value, unit) => element("p", "figure", value, element("small", "", unit));
/** @param {string[]} labels */
const axis = (...labels) => element("p", "axis", ...labels.map((at) => element("span", "", at)));
/** @param {string} text A name, which its column may cut short. */
const named = (text) => Object.assign(element("code", "", text), { title: text });

/** @param {string} tone @param {"width" | "height"} side @param {number} ratio */
function bar(tone, side, ratio) {
  const made = element("div", tone);
  made.style[side] = `${100 * ratio || 0}%`;
  return made;
}

/** @param {string[]} headings @param {Content[][]} rows */
function table(headings, rows) {
  /** @param {string} tag @param {Content[]} cells */
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const head = headings.length ? [row("th", headings)] : [];
  return element("table", "", ...head, ...rows.map((cells) => row("td", cells)));
}

/** @param {string} tag @param {Record<string, string>} attributes */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

/**
 * Leaves a part alone while text in it is selected, so that a key can be copied.
 * @param {string} id @param {Content[]} children
 */
function fill(id, children) {
  const selection = getSelection();
  if (selection?.type === "Range" && byId(id).contains(selection.anchorNode)) return;
  byId(id).replaceChildren(...children);
}

// Charts.

/** @param {Step[]} steps @param {keyof Step} name */
const sum = (steps, name) => steps.reduce((total, step) => total + step[name], 0);

/** @typedef {(steps: Step[]) => number} Measure */

/** @param {keyof Step} name @returns {Measure} */
const rate = (name) => (steps) => (1000 * sum(steps, name)) / sum(steps, "millis");

/** @param {keyof Step} nanos @param {keyof Step} calls @returns {Measure} */
const mean = (nanos, calls) => (steps) =>
  sum(steps, calls) ? sum(steps, nanos) / sum(steps, calls) : NaN;

/** @type {Measure} */
const hitRatio = (steps) => sum(steps, "hits") / (sum(steps, "hits") + sum(steps, "misses"));

/**
 * Lines from zero to a round number, with gaps where a measure has no value.
 * @param {Step[]} history @param {Measure[]} measures @param {(value: number) => string} format
 */
function chart(history, measures, format) {
  const series = measures.map((measure) => history.map((step) => measure([step])));
  const known = series.flat().filter(Number.isFinite);
  const most = Math.max(1, ...known);
  const power = 10 ** Math.floor(Math.log10(most));
  const top = power * ([1, 2, 5].find((multiple) => multiple * power >= most) ?? 10);
  const elapsed = sum(history, "millis");
  const span = Math.max(60_000, elapsed);
  let time = span - elapsed;
  const xs = history.map((step) => (100 * (time += step.millis)) / span);
  const svg = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" });
  svg.ariaHidden = "true";
  series.forEach((values, index) => {
    let [line, area] = ["", ""];
    values.forEach((value, at) => {
      if (Number.isNaN(value)) return;
      const point = `${xs[at]},${100 - (100 * value) / top}`;
      const [starts, ends] = [at - 1, at + 1].map((beside) => !Number.isFinite(values[beside]));
      line += `${starts ? `M${point}` : ""}L${point}`;
      area += `${starts ? `M${xs[at]},100` : ""}L${point}${ends ? "V100Z" : ""}`;
    });
    const tone = index ? "second" : "first";
    svg.append(shape("path", { class: `area ${tone}`, d: area }));
    svg.append(shape("path", { class: `line ${tone}`, d: line }));
  });
  const scale = axis(format(known.length ? top : NaN));
  return [scale, svg, axis(`${duration(span / 1000)} ago`, "now")];
}

/** @param {Step[]} history */
function showTraffic(history) {
  const recent = history.slice(-RECENT_STEPS);
  /** @param {Measure[]} pair @param {string[]} names @param {(value: number) => string} format */
  const lines = (pair, names, format) => {
    const labels = pair.map((measure, at) => `${names[at]} ${format(measure(recent))}`);
    const legends = note(legend("first", labels[0]), legend("second", labels[1]));
    return [legends, ...chart(history, pair, format)];
  };
  const reads = rate("hits")(recent) + rate("misses")(recent);
  fill("hits", [
    figure(percent(hitRatio(recent)), ""),
    note(reads ? `of ${count(reads)} reads a second` : "No recent reads"),
    ...chart(history, [hitRatio], percent),
  ]);
  const requests = [rate("resp_commands"), rate("http_requests")];
  fill("requests", [
    figure(count(requests[0](recent) + requests[1](recent)), " a second"),
    ...lines(requests, ["Redis", "HTTP"], count),
  ]);
  const nanos = sum(recent, "resp_nanos") + sum(recent, "http_nanos");
  const means = [mean("resp_nanos", "resp_commands"), mean("http_nanos", "http_requests")];
  fill("latency", [
    figure(latency(nanos / (sum(recent, "resp_commands") + sum(recent, "http_requests"))), ""),
    ...lines(means, ["Redis", "HTTP"], latency),
  ]);
  fill("evictions", [
    figure(count(rate("evictions")(recent)), " a second"),
    ...lines([rate("evictions"), rate("expirations")], ["Evicted", "Expired"], count),
  ]);
}

// The other cards.

/** @param {Status} status */
function memoryCard({ memory, entries }) {
  const { max_memory: limit, used_bytes: used, live_bytes: live, compression } = memory;
  const { original_bytes: original, stored_bytes: stored, overhead_bytes: overhead } = compression;
  /** @type {[tone: string, label: string, bytes: number][]} */
  const parts = [
    ["first", `Keys and values (${count(entries)} ${entries === 1 ? "entry" : "entries"})`, live],
    ["third", "Index, gaps and bookkeeping", Math.max(0, used - live - overhead)],
  ];
  if (overhead) parts.push(["second", "Compression's dictionaries and buffers", overhead]);
  if (limit) parts.push(["free", "Free", Math.max(0, limit - used)]);
  const bars = parts.map(([tone, , bytes]) => bar(tone, "width", bytes / (limit ?? used)));
  const saving = `Compression saves ${size(original - stored)}: values of ${size(original)}`;
  return [
    figure(size(used), limit ? ` of ${size(limit)}` : " with no limit"),
    element("div", "stack", ...bars),
    table([], parts.map(([tone, label, bytes]) => [legend(tone, label), size(bytes)])),
    note(compression.entries ? `${saving} take ${size(stored)}.` : "No values are compressed."),
  ];
}

/** @param {number[]} ratios At a quarter, a half, one, two, four and eight times the limit. */
function advice([, half, now, ...larger]) {
  // Less than a point is within the estimate's error.
  const at = larger.findIndex((ratio) => now - ratio >= 0.01);
  if (at >= 0) {
    const change = `from ${percent(now)} to ${percent(larger[at])}`;
    return `${["Twice", "Four times", "Eight times"][at]} the memory would cut misses ${change}.`;
  }
  return half - now < 0.01
    ? `Half the memory would do about as well: ${percent(half)} misses, not ${percent(now)}.`
    : `More memory would gain little; half would raise misses to ${percent(half)}.`;
}

/** @param {Curve | null} curve */
function curveCard(curve) {
  if (!curve) return [note("The estimate is not available.")];
  if (!curve.points.length) return [note("There is no memory limit, so nothing is evicted.")];
  const ratios = curve.points.map((point) => point.miss_ratio);
  const most = Math.max(...ratios);
  const sentence = curve.reliable
    ? element("p", "lead", advice(ratios))
    : note("Too few reads have been sampled to trust an estimate yet.");
  if (!curve.reliable && !most) return [sentence];
  const columns = curve.points.map(({ max_memory, miss_ratio }, at) => {
    const column = bar("", "height", (0.82 * miss_ratio) / most);
    return element(
      "div",
      at === 2 ? "first" : "third",
      element("div", "column", percent(miss_ratio), column),
      element("p", "", size(max_memory)),
      note(["¼", "½", "now", "2×", "4×", "8×"][at]),
    );
  });
  return [sentence, element("div", curve.reliable ? "columns" : "columns unreliable", ...columns)];
}

/** @param {Status} status */
function keysCard({ hot_keys: keys }) {
  if (!keys.length) return [note("No key stands out in recent requests.")];
  const rows = keys.map(({ key, share, per_second }) => [
    named(key || '""'),
    element("div", "meter", bar("first", "width", share / keys[0].share)),
    percent(share),
    count(per_second),
  ]);
  return [table(["Key", "", "Share", "Per second"], rows)];
}

/** @param {Status} status */
function clientsCard({ clients, connections: { http, resp, limit } }) {
  const rows = clients.map(({ name, address, library, last_command, idle_seconds }) => [
    named([name, address, library].filter(Boolean).join(" · ")),
    commandName(last_command ?? "–"),
    duration(idle_seconds),
  ]);
  const open = `${count(resp)} Redis and ${count(http)} HTTP connections (limit ${count(limit)}).`;
  const rest = resp > rows.length && rows.length ? " The most recently active are shown." : "";
  const list = rows.length ? [table(["Redis client", "Last command", "Idle"], rows)] : [];
  return [...list, note(open, rest)];
}

/** @param {Status} status */
function slowCard({ slow_commands: commands }) {
  const rows = commands.map(({ command, key, micros, age_seconds }) => [
    named(`${commandName(command)} ${key === "" ? '""' : (key ?? "")}`),
    latency(micros * 1000),
    `${duration(age_seconds)} ago`,
  ]);
  return [rows.length ? table(["Command", "Took", "When"], rows) : note("The slow log is empty.")];
}

/** @param {Status} status */
function unsupportedCard({ unsupported }) {
  const rows = unsupported.map(({ command, calls }) => [named(commandName(command)), count(calls)]);
  return [rows.length ? table(["Command", "Refused"], rows) : note("None has been called.")];
}

/** @param {Status} status */
function snapshotCard({ snapshot }) {
  if (!snapshot) return [note("Snapshots are off, so a restart empties the cache.")];
  const { age_seconds: age, took_seconds: took, every_seconds: every } = snapshot;
  const rows = [["Unsaved changes", count(snapshot.changes)]];
  if (took !== null) rows.push([snapshot.last_failed ? "Failed in" : "Took", latency(took * 1e9)]);
  rows.push(["Saves", every === null ? "at shutdown" : `every ${duration(every)}`]);
  return [
    age === null ? figure("None", " yet") : figure(duration(age), " ago"),
    table([], rows),
    ...(snapshot.is_running ? [note("A save is running.")] : []),
  ];
}

// The state of the whole.

/** @param {"" | "good" | "warn" | "bad"} tone @param {string} headline @param {string[]} details */
function announce(tone, headline, ...details) {
  const health = byId("health");
  document.title = `${headline} · Larder`;
  // A screen reader would read it out again.
  if (health.textContent === headline + details.join("")) return;
  health.className = tone;
  const lines = details.map((detail) => element("p", "", detail));
  health.replaceChildren(element("strong", "", headline), ...lines);
}

/** @param {Status} status */
function showHealth({ snapshot, incidents, history, connections, memory, entries }) {
  const lately = `in the last ${duration(sum(history, "millis") / 1000)}`;
  const [troubles, lesser] = /** @type {string[][]} */ ([[], []]);
  if (snapshot?.last_failed) troubles.push("The last snapshot failed. The log says why.");
  for (const { cause, count: times } of incidents) {
    const overload = OVERLOADS.get(cause);
    if (overload) troubles.push(`${overload}: ${count(times)} ${lately}.`);
    else lesser.push(`${cause.replaceAll("_", " ")} (${count(times)})`);
  }
  if (connections.http + connections.resp >= 0.9 * connections.limit) {
    troubles.push("Connections are near their limit (--max-connections).");
  }
  const refused = sum(history, "unsupported");
  if (refused) troubles.push(`Calls refused as unsupported: ${count(refused)} ${lately}.`);
  if (memory.warning) troubles.push(`Memory: ${memory.warning}.`);
  const others = lesser.length ? [`Client incidents ${lately}: ${lesser.join(", ")}.`] : [];
  if (troubles.length) announce("warn", "Needs attention", ...troubles, ...others);
  else if (entries) announce("good", "All is well", ...others);
  else announce("good", "The cache is empty", "The server is ready for writes.", ...others);
}

/** @param {Status} status @param {Curve | null} curve */
function show(status, curve) {
  const uptime = duration(status.uptime_seconds);
  fill("about", [`${location.host} · version ${status.version} · up ${uptime}`]);
  showHealth(status);
  showTraffic(status.history);
  fill("memory", memoryCard(status));
  fill("curve", curveCard(curve));
  fill("keys", keysCard(status));
  fill("clients", clientsCard(status));
  fill("slow", slowCard(status));
  fill("unsupported", unsupportedCard(status));
  fill("snapshot", snapshotCard(status));
  Object.assign(byId("figures"), { hidden: false, className: "" });
}

// Polling.

const field = /** @type {HTMLInputElement} */ (byId("password"));
/** Kept only in memory. It is UTF-8 with a character for each byte, as a header needs. */
let password = "";
let lastShown = "";

/** @param {string} path Relative, so that a proxy may serve the page under a prefix. */
function get(path) {
  const headers = password ? { authorization: `Bearer ${password}` } : undefined;
  return fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MILLIS) });
}

/** @param {"warn" | "bad"} tone @param {string} headline @param {string} detail */
function showOutage(tone, headline, detail) {
  byId("figures").className = "stale";
  announce(tone, headline, lastShown ? `${detail} The figures are from ${lastShown}.` : detail);
}

function askForPassword() {
  if (password) announce("bad", "The password is wrong");
  else announce("", "This server needs its password");
  byId("figures").hidden = true;
  byId("login").hidden = false;
  field.focus();
}

/** Returns whether to go on. A refusal is not repeated, since each would count as an incident. */
async function refresh() {
  const reply = await get("api/v1/status");
  if (reply.status === 401) {
    askForPassword();
    return false;
  }
  const body = await reply.json();
  if (reply.ok) {
    const curve = get("api/v1/miss-curve").then((answer) => (answer.ok ? answer.json() : null));
    show(body, await curve.catch(() => null));
    lastShown = new Date().toLocaleString();
  } else if (body.error.code === "loading") {
    showOutage("warn", "Loading the snapshot", "Requests for data wait until it has loaded.");
  } else {
    showOutage("bad", "The server refused this page", `It says: ${body.error.message}.`);
  }
  return reply.status !== 403;
}

async function poll() {
  try {
    if (!document.hidden && !(await refresh())) return;
  } catch {
    showOutage("bad", "The server is not answering", "This page keeps trying.");
  }
  setTimeout(poll, POLL_MILLIS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  password = String.fromCharCode(...new TextEncoder().encode(field.value.trim()));
  field.value = "";
  byId("login").hidden = true;
  announce("", "Connecting");
  void poll();
});

announce("", "Connecting");
void poll();
