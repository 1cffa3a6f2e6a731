// Everything that the node says goes into the page as text, never as markup.
"use strict";

const PERIOD = 1000;
const ROWS = 50;
const byId = (id) => document.getElementById(id);
const MAX_LEFT = 10;
const cards = new Map();
// The channels that are known to be leaving, since the node may end before it can say that they left.
const leaving = new Set();

// The token moves out of the address bar, where others could read it.
function takeToken() {
  if (location.hash.length > 1) {
    sessionStorage.setItem("token", location.hash.slice(1));
    history.replaceState(null, "", location.pathname);
  }
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Changes only what differs, so that selected text stays selected and lists keep their scrolling.
function patch(parent, ...children) {
  const wanted = [...element("div", "", ...children).childNodes];
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (fresh instanceof Text) {
      if (old.data !== fresh.data) old.data = fresh.data;
    } else {
      if (old.className !== fresh.className) old.className = fresh.className;
      patch(old, ...fresh.childNodes);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// New rows would move the others, so a list stands still while text in it is selected.
function patchList(list, rows) {
  const selection = getSelection();
  if (selection.isCollapsed || !list.contains(selection.anchorNode)) patch(list, ...rows);
}

// JavaScript's numbers have only 53 bits, so longer integers are read as text.
function parse(json) {
  const token = /"(?:[^"\\]|\\.)*"|[-+.\deE]+/g;
  return JSON.parse(json.replace(token, (each) => (/^-?\d{16,}$/.test(each) ? `"${each}"` : each)));
}

// A layer's measurements are rounded for reading. The application's values are shown exactly.
function rounded(value) {
  if (typeof value === "number" && !Number.isInteger(value)) {
    return Math.abs(value) < 1 ? +value.toPrecision(4) : +value.toFixed(3);
  }
  if (!value || typeof value !== "object") return value;
  if (Array.isArray(value)) return value.map(rounded);
  return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, rounded(part)]));
}

function text(value, between = ", ") {
  if (value === null || value === "") return "–";
  if (typeof value !== "object") return String(value);
  const inner = (part) => (part && typeof part === "object" ? `[${text(part)}]` : text(part));
  const parts = Array.isArray(value)
    ? value.map(inner).join(", ")
    : Object.entries(value).map(([key, part]) => `${key}: ${inner(part)}`).join(between);
  return parts || "none";
}

function sessionRow(session) {
  const notes = Object.entries(session.settings).map(([name, value]) => `${name} = ${value}`);
  if (session.layer.toLowerCase() !== session.name) notes.unshift(`layer ${session.layer}`);
  if (session.sharing) notes.push(`shared (${session.sharing}) by ${session.channels.join(", ")}`);
  const facts = Object.entries(session.stats)
    .filter(([name, value]) => name !== "dropped" || text(value) !== "none")
    .map(([name, value]) => {
      const shown = text(rounded(value), "\n");
      const kind = `${name === "dropped" ? "dropped" : ""} ${shown.length > 70 ? "wide" : ""}`;
      return element("div", kind, element("dt", "", name), element("dd", "", shown));
    });
  const title = element("h3", "", session.name);
  const label = element("div", "", title, ...notes.map((note) => element("p", "quiet", note)));
  return element("div", session.sharing ? "session shared" : "session", label, element("dl", "", ...facts));
}

function complain(problem) {
  byId("problem").textContent = problem;
  byId("problem").hidden = !problem;
}

async function leave(name) {
  if (!confirm(`Leave the channel “${name}”? The application's channel closes.`)) return;
  const token = sessionStorage.getItem("token") ?? prompt("The token: what follows # in the monitor's URL");
  if (token === null) return;
  try {
    const answer = await fetch(`leave?channel=${encodeURIComponent(name)}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${token.trim()}` },
    });
    if (answer.status === 403) sessionStorage.removeItem("token");
    if (answer.ok) leaving.add(name);
    complain(answer.ok ? "" : await answer.text());
  } catch {
    complain("The node did not answer. It may have ended as it left.");
  }
}

// A channel keeps its card between updates, so that its button keeps the focus.
function showChannel(channel) {
  if (!cards.has(channel.name)) {
    const card = byId("channel").content.firstElementChild.cloneNode(true);
    card.querySelector(".name").textContent = channel.name;
    card.querySelector(".leave").onclick = () => leave(channel.name);
    cards.set(channel.name, card);
    byId("channels").append(card);
  }
  const card = cards.get(channel.name);
  const part = (name) => card.querySelector(`.${name}`);
  if (card.classList.contains("left")) leaving.delete(channel.name); // It has been opened again.
  if (channel.status === "leaving") leaving.add(channel.name);
  showStatus(card, channel.status, channel.summary);
  patch(part("peers"), element("span", "quiet", "Peers: "), text(channel.peers));
  part("view").hidden = !channel.members;
  patch(part("members"), ...Object.entries(channel.members ?? {}).map(([address, meta]) => {
    const mark = address === channel.view.leader ? [element("span", "badge leader", "leader")] : [];
    return element("tr", "", element("td", "", address, ...mark), element("td", "", text(meta)));
  }));
  part("history").hidden = !channel.history.length;
  patchList(part("notices"), channel.history.reverse().map((notice) => {
    const time = new Date(notice.time * 1000).toLocaleString("sv"); // As in 2030-12-31 23:59:00.
    return element("li", "", element("time", "", time), " ", notice.text);
  }));
  patch(part("sessions"), ...channel.sessions.map(sessionRow));
}

function showStatus(card, status, summary) {
  card.classList.toggle("left", status === "left");
  card.querySelector(".leave").disabled = ["unknown", "leaving"].includes(status);
  for (const [name, kind, words] of [["state", "state badge", status], ["summary", "summary", summary]]) {
    const part = card.querySelector(`.${name}`);
    part.className = `${kind} ${status}`;
    patch(part, words);
  }
}

const showLeft = (card) => showStatus(card, "left", "This node has left the channel.");
const leftCards = () => [...cards].filter(([, card]) => card.classList.contains("left"));

function messageRow(message) {
  const time = new Date(message.time * 1000).toLocaleTimeString("en-GB", {
    hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: 3,
  });
  const fields = Object.fromEntries(Object.entries(message.fields).filter(([, value]) => value !== null));
  const { channel, action, event, source, to, headers } = message;
  const cells = [time, channel, action, event, source, to, fields, headers];
  const kind = action.startsWith("dropped") ? "dropped" : "";
  return element("tr", kind, ...cells.map((cell) => element("td", ["–", "none"].includes(text(cell)) ? "empty" : "", text(cell))));
}

function show(node) {
  document.title = `${node.address} · layerkit`;
  patch(byId("address"), node.address);
  for (const [name, card] of cards) {
    if (!node.channels.some((channel) => channel.name === name)) showLeft(card);
  }
  node.channels.forEach(showChannel);
  for (const [name, card] of leftCards().slice(0, -MAX_LEFT)) {
    card.remove();
    cards.delete(name);
    leaving.delete(name);
  }
  byId("none").hidden = node.channels.length > 0;
  patchList(byId("messages"), node.messages.slice(-ROWS).reverse().map(messageRow));
}

// Returns the node's own status, as its text and its class.
function showSilence() {
  for (const [name, card] of cards) {
    if (leaving.has(name) || card.classList.contains("left")) showLeft(card);
    else showStatus(card, "unknown", "The node is not answering. Below is its last known state.");
  }
  const hasLeft = cards.size > 0 && leftCards().length === cards.size;
  return hasLeft ? ["left, and not answering any more", ""] : ["not answering", "lost"];
}

async function update() {
  let status = ["paused", ""];
  if (!byId("pause").checked) {
    try {
      const answer = await fetch("stats.json", { signal: AbortSignal.timeout(5000) });
      show(parse(await answer.text()));
      status = ["live", "live"];
    } catch {
      status = showSilence();
    }
  }
  byId("status").className = `badge ${status[1]}`;
  patch(byId("status"), status[0]);
  setTimeout(update, PERIOD);
}

addEventListener("hashchange", takeToken);
takeToken();
update();
