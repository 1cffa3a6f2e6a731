// One message's path: over the map, and through the layers. It builds on maps.js.

const [MAX_ROWS, MAX_NAMED] = [500, 10];
const isDrop = (step) => step.action === "dropped" || step.action === "lost";
const nameOf = (node) => run.nodes[node] ?? "";
const chosen = () => run.messages[byId("message").value];
const frameOf = (message) => Math.max(run.times.findIndex((time) => time >= message.time), 0);

function stepsOf(message) {
  return message.steps.map(([time, node, session, action, detail, peer, arrives]) => (
    { time, node, session, action, detail, peer, arrives }
  ));
}

// A visit is what one node does with the message at one instant, from one arrival on.
function visitsOf(message) {
  const visits = [];
  for (const step of stepsOf(message)) {
    const first = visits.at(-1)?.[0];
    if (step.arrives || first?.node !== step.node || first.time !== step.time) visits.push([]);
    visits.at(-1).push(step);
  }
  return visits;
}

function cell(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function words({ session, action, detail, peer }) {
  const towards = peer === null ? "" : ` (to ${nameOf(peer)})`;
  if (action === "lost") return `✕ lost in the network: ${detail}${towards}`;
  if (action === "dropped") return `✕ dropped by ${session}: ${detail}${towards}`;
  return `${action === "up" ? "↑" : "↓"} ${session}`;
}

function visitRow(visit) {
  const [first] = visit;
  const alike = new Map();
  for (const step of visit) {
    const said = words(step);
    alike.set(said, { step, count: (alike.get(said)?.count ?? 0) + 1 });
  }
  const layers = [...alike].map(([said, { step, count }]) => {
    const kind = isDrop(step) ? "bad" : said === "↑ app" ? "good" : "";
    return Object.assign(cell("span", kind, count > 1 ? `${said} ×${count}` : said), { title: step.detail });
  });
  const lowest = visit.findLast((step) => step.action === "down")?.session;
  const targets = visit.filter((step) => step.action === "down" && step.session === lowest && step.peer !== null);
  return cell(
    "tr", "",
    cell("td", "number", `${(1000 * first.time).toFixed(2)} ms`),
    cell("td", "", nameOf(first.node)),
    cell("td", "", first.arrives ? nameOf(first.peer) : ""),
    cell("td", "", ...layers),
    cell("td", "", ...[...new Set(targets.map((step) => step.peer))].map((peer) => cell("span", "", nameOf(peer)))),
  );
}

// A node's rows include the drops of copies that were meant for it.
function showSteps() {
  const node = byId("node").value === "" ? null : +byId("node").value;
  const concerns = (step) => node === null || step.node === node || (isDrop(step) && step.peer === node);
  const visits = visitsOf(chosen()).filter(
    (visit) => visit.some(concerns) && (!byId("drops").checked || visit.some(isDrop)),
  );
  byId("steps").replaceChildren(...visits.slice(0, MAX_ROWS).map(visitRow));
  byId("shown").textContent = visits.length > MAX_ROWS
    ? `The first ${MAX_ROWS} of ${visits.length} rows: choose a node to see the rest.`
    : visits.length ? "" : "Nothing: no copy was seen there.";
}

function whyMissed(steps, node, parent) {
  const drop = steps.findLast((step) => isDrop(step) && (step.peer ?? step.node) === node);
  if (drop) return `${drop.action} at ${nameOf(drop.node)}, ${drop.session}: ${drop.detail}`;
  if (steps.some((step) => step.node === node)) return "it came to the node, but not to the application";
  const last = steps.findLast((step) => step.action === "down" && step.peer === node);
  if (last) return `last seen at ${nameOf(last.node)}, ${last.session}`;
  return `no copy was addressed to it${parent === undefined ? "" : `; its parent was ${nameOf(parent)}`}`;
}

function describe(message) {
  const key = message.key === null ? "" : `, with the key ${message.key}`;
  const [steps, parents] = [stepsOf(message), parentsAt(frameOf(message))];
  const explained = (node) => `${nameOf(node)} (${whyMissed(steps, node, parents.get(node))})`;
  const missing = message.missing.slice(0, MAX_NAMED).map(explained);
  if (message.missing.length > MAX_NAMED) missing.push("…");
  return [
    `Message ${message.number}: ${message.size} bytes from ${nameOf(message.sender)} at ${message.time.toFixed(3)} s${key}.`,
    `It reached ${message.owed - message.missing.length} of the ${message.owed} nodes that were owed it.`,
    missing.length && `It never reached ${missing.join(", ")}.`,
    message.obsolete && "A later message made it obsolete.",
    message.omitted && `Its last ${message.omitted} steps were not kept.`,
  ].filter(Boolean).join(" ");
}

function showPath() {
  const [map, message] = [byId("path"), chosen()];
  const frame = frameOf(message);
  const [spots, running, reached] = [layout(frame), runningAt(frame), new Set([message.sender])];
  const [delivered, missing] = [new Set(message.arrivals), new Set(message.missing)];
  map.replaceChildren();
  for (const [child, parent] of parentsAt(frame)) drawLine(map, spots[parent], spots[child], "range");
  for (const step of stepsOf(message)) {
    if (isDrop(step) && step.peer !== null) drawLine(map, spots[step.node], spots[step.peer], "lost");
    if (step.arrives && !reached.has(step.node)) {
      reached.add(step.node);
      drawLine(map, spots[step.peer], spots[step.node], "hop", true);
    }
  }
  for (const node of drawn.filter((each) => spots[each] && (running.has(each) || reached.has(each)))) {
    const kinds = {
      sender: node === message.sender,
      delivered: delivered.has(node),
      missing: missing.has(node),
      relay: reached.has(node),
      down: !running.get(node),
      idle: true,
    };
    drawNode(map, node, spots[node], Object.keys(kinds).find((kind) => kinds[kind])).onclick = () => {
      byId("node").value = node;
      showSteps();
    };
  }
  byId("outcome").textContent = describe(message);
  showSteps();
}

if (run.messages.length) {
  run.messages.forEach(({ number, sender, time, missing }, index) => {
    const missed = missing.length ? `, missed ${missing.length}` : "";
    byId("message").add(new Option(`Message ${number} from ${nameOf(sender)} at ${time.toFixed(2)} s${missed}`, index));
  });
  byId("node").add(new Option("every node", ""));
  run.nodes.forEach((name, node) => byId("node").add(new Option(name, node)));
  byId("message").onchange = showPath;
  byId("node").onchange = byId("drops").onchange = showSteps;
  showPath();
} else {
  byId("outcome").textContent = "No message passed through a layer.";
}
