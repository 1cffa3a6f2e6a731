// The topology over time. What the run says goes into the page as text, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);
const [WIDTH, HEIGHT, MARGIN] = [600, 520, 38];
const RADIUS = Math.max(2, Math.min(7, 60 / Math.sqrt(run.drawn)));
const MAX_LABELS = 50;
const drawn = [...Array(run.drawn).keys()];
const isTree = run.links.some(([, , isParent]) => isParent);
const bounds = [0, 1].map((axis) =>
  run.places.flat().reduce(
    ([low, high], place) => [Math.min(low, place[axis]), Math.max(high, place[axis])],
    [Infinity, -Infinity],
  ),
);

function shape(map, tag, attributes, ...children) {
  const made = document.createElementNS(map.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return map.appendChild(made);
}

const linksAt = (frame) => run.links.filter(([, , , first, last]) => first <= frame && frame <= last);

// Whether each node that has started by this frame is running.
function runningAt(frame) {
  const time = run.times[frame];
  const lives = run.lives.filter(([node, started]) => node < run.drawn && started <= time);
  return new Map(lives.map(([node, , ended]) => [node, ended === null || ended > time]));
}

function radioLayout(frame) {
  const spans = bounds.map(([low, high]) => high - low || 1);
  const scale = Math.min((WIDTH - 2 * MARGIN) / spans[0], (HEIGHT - 2 * MARGIN) / spans[1]);
  const offset = (place, axis) => (place[axis] - (bounds[axis][0] + bounds[axis][1]) / 2) * scale;
  return run.places[frame].map((place) => [WIDTH / 2 + offset(place, 0), HEIGHT / 2 - offset(place, 1)]);
}

// Leaves stand side by side, and a parent over the middle of its children. Crowded rows zigzag.
function treeLayout(nodes, parents) {
  const children = new Map(nodes.map((node) => [node, []]));
  for (const [child, parent] of parents) children.get(parent)?.push(child);
  const [spots, widths] = [[], []];
  let [leaves, deepest] = [0, 1];
  const place = (node, depth) => {
    widths[depth] = (widths[depth] ?? 0) + 1;
    const spot = (spots[node] = [0, depth, widths[depth]]);
    const below = children.get(node).flatMap((child) => (spots[child] ? [] : [place(child, depth + 1)]));
    deepest = Math.max(deepest, depth);
    return (spot[0] = below.length ? (below[0] + below.at(-1)) / 2 : leaves++);
  };
  // Roots first; what is left then is in a cycle.
  for (const node of [...nodes.filter((each) => !children.has(parents.get(each))), ...nodes]) {
    if (!spots[node]) place(node, 0);
  }
  return spots.map(([x, depth, nth]) => [
    MARGIN + ((x + 0.5) / leaves) * (WIDTH - 2 * MARGIN),
    MARGIN + (depth / deepest) * (HEIGHT - 2 * MARGIN) + (leaves > 12 && nth % 2 ? 14 : 0),
  ]);
}

function parentsAt(frame) {
  return new Map(linksAt(frame).filter(([, , isParent]) => isParent).reverse());
}

function layout(frame) {
  if (run.range !== null) return radioLayout(frame);
  if (isTree) return treeLayout([...runningAt(frame).keys()], parentsAt(frame));
  return drawn.map((node) => {
    const angle = (2 * Math.PI * node) / run.drawn;
    return [WIDTH / 2 + (WIDTH / 2 - MARGIN) * Math.sin(angle), HEIGHT / 2 - (HEIGHT / 2 - MARGIN) * Math.cos(angle)];
  });
}

function drawLine(map, from, to, kind, pointed = false) {
  if (!from || !to) return;
  shape(map, "line", { x1: from[0], y1: from[1], x2: to[0], y2: to[1], class: kind });
  if (pointed) {
    const angle = (Math.atan2(to[1] - from[1], to[0] - from[0]) * 180) / Math.PI;
    const back = -2.3 * RADIUS;
    const points = `${-RADIUS},0 ${back},${RADIUS / 2} ${back},${-RADIUS / 2}`;
    shape(map, "polygon", { points, transform: `translate(${to}) rotate(${angle})` });
  }
}

function drawNode(map, node, [x, y], kind) {
  const name = run.nodes[node];
  if (run.drawn <= MAX_LABELS) {
    // Only a ring has room for whole names: elsewhere `peers-7:1` is `p7`.
    const isRing = !isTree && run.range === null;
    const label = isRing ? name.replace(/:1$/, "") : name.replace(/^(.).*-(\d+):1$/, "$1$2");
    shape(map, "text", { x, y: y + (isRing && y < HEIGHT / 2 ? -RADIUS - 4 : RADIUS + 11) }, label);
  }
  const circle = shape(map, "circle", { cx: x, cy: y, r: RADIUS, class: kind });
  shape(circle, "title", {}, name);
  return circle;
}

function showTopology() {
  const [map, frame] = [byId("topology"), +byId("time").value];
  const [spots, running] = [layout(frame), runningAt(frame)];
  let key = isTree ? "An arrow leads from a parent to its child." : "A line joins nodes of which one has the other as a peer.";
  map.replaceChildren();
  if (run.range !== null) {
    const places = run.places[frame];
    const alive = drawn.filter((node) => running.get(node) && places[node]);
    for (const a of alive) {
      for (const b of alive) {
        const distance = Math.hypot(places[a][0] - places[b][0], places[a][1] - places[b][1]);
        if (a < b && distance <= run.range) drawLine(map, spots[a], spots[b], "range");
      }
    }
    key = `A line joins radios within ${run.range} m of each other.`;
  } else {
    for (const [one, other, isParent] of linksAt(frame)) {
      if (isParent || !isTree) drawLine(map, spots[other], spots[one], isParent ? "parent" : "peer", isParent);
    }
  }
  for (const [node, alive] of running) if (spots[node]) drawNode(map, node, spots[node], alive ? "" : "down");
  const count = [...running.values()].filter(Boolean).length;
  const fault = run.faults.findLast(([time]) => time <= run.times[frame]);
  const last = fault ? ` The last fault: ${fault[1]}, at ${fault[0].toFixed(1)} s.` : "";
  byId("clock").value = `${run.times[frame].toFixed(2)} s`;
  byId("topology-key").textContent = `${count} running; hollow nodes have stopped. ${key}${last}`;
}

let playing = null;

function togglePlay() {
  const slider = byId("time");
  const advance = () => {
    slider.stepUp();
    showTopology();
    if (slider.value === slider.max) togglePlay();
  };
  clearInterval(playing);
  if (playing === null && slider.value === slider.max) slider.value = 0;
  playing = playing === null ? setInterval(advance, 120) : null;
  byId("play").textContent = playing === null ? "Play" : "Pause";
}

byId("time").max = run.times.length - 1;
byId("time").value = run.times.length - 1;
byId("time").oninput = showTopology;
byId("play").onclick = togglePlay;
showTopology();
