// Everything that the node says goes into the page as text, never as markup.
"use strict";

const PERIOD = 1000;
const ROWS = 50;
const byId = (id) => document.getElementById(id);
const cards = new Map();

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

function text(value, between = ", ") {
  if (value === null || value === "") return "–";
  if (typeof value === "number") {
    return Number.isInteger(value) ? String(value) : String(+value.toFixed(value < 1 ? 6 : 3));
  }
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
      const shown = text(value, "\n");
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
  const part = (name) => cards.get(channel.name).querySelector(`.${name}`);
  Object.assign(part("state"), { textContent: channel.state, className: `state badge ${channel.state}` });
  part("peers").replaceChildren(element("span", "quiet", "Peers: "), text(channel.peers));
  part("view").hidden = !channel.members;
  part("members").replaceChildren(...Object.entries(channel.members ?? {}).map(
    ([address, meta]) => element("tr", "", element("td", "", address), element("td", "", text(meta))),
  ));
  part("notices").replaceChildren(...channel.notices.map((notice) => element("li", "", notice)));
  part("sessions").replaceChildren(...channel.sessions.map(sessionRow));
}

function messageRow(message) {
  const time = new Date(message.time * 1000).toLocaleTimeString("en-GB", {
    hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: 3,
  });
  const fields = Object.fromEntries(Object.entries(message.fields).filter(([, value]) => value !== null));
  const { channel, action, event, source, to, headers } = message;
  const cells = [time, channel, action, event, source, to, fields, headers];
  const kind = action.startsWith("dropped") ? "dropped" : "";
  return element("tr", kind, ...cells.map((cell) => element("td", "", text(cell))));
}

function show(node) {
  document.title = `${node.address} · layerkit`;
  byId("address").textContent = node.address;
  for (const [name, card] of cards) {
    if (!node.channels.some((channel) => channel.name === name)) {
      card.remove();
      cards.delete(name);
    }
  }
  node.channels.forEach(showChannel);
  byId("none").hidden = node.channels.length > 0;
  byId("messages").replaceChildren(...node.messages.slice(-ROWS).reverse().map(messageRow));
}

async function update() {
  let status = ["paused", ""];
  if (!byId("pause").checked) {
    try {
      show(await (await fetch("stats.json", { signal: AbortSignal.timeout(5000) })).json());
      status = ["live", "live"];
    } catch {
      status = ["not answering: this is its last state", "lost"];
    }
  }
  Object.assign(byId("status"), { textContent: status[0], className: `badge ${status[1]}` });
  setTimeout(update, PERIOD);
}

addEventListener("hashchange", takeToken);
takeToken();
update();
