"use strict";
// A term is its tokens with spaces between. Users' text goes only into text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const PLOT = { left: 58, right: 700, top: 14, bottom: 512 };
const PAGE = 15; // Sentences shown at a time.
const AROUND = 40; // Tokens shown on each side of a sentence's first match.
const LONGEST_LABEL = 24, MORE_LABELS = 70;
const sentences = data.sentences.map(([values, text]) => ({ values, text: ` ${text} ` }));
const whole = (number) => number.toLocaleString("en");
const joined = (tokens) => tokens.join(data.gap).replaceAll(data.space, " ");
const shown = (term) => joined(term.split(" "));
const factor = () => data.factors[byId("factor").selectedIndex];
const value = () => factor().values[byId("value").selectedIndex];
let marked = new Map(); // From a term to its point and its row.

function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function draw(tag, attributes, text = "") {
  const element = document.createElementNS(byId("plot").namespaceURI, tag);
  for (const [name, own] of Object.entries(attributes)) element.setAttribute(name, own);
  element.textContent = text;
  return byId("plot").appendChild(element);
}

function link(term, element) {
  element.addEventListener("click", () => {
    byId("search").value = shown(term);
    showTerm(term);
  });
  marked.set(term, [...(marked.get(term) ?? []), element]);
}

function showFactor() {
  byId("value").replaceChildren(...factor().values.map((own) => html("option", own.name)));
  showValue();
}

function showValue() {
  const { keywords, tokens, others } = value();
  marked = new Map();
  byId("keywords").replaceChildren(...keywords.map(keywordRow));
  byId("sizes").textContent = `${keywords.length ? "" : "Nothing sets this value apart. "}
    Counts are among ${whole(tokens)} training tokens here, and ${whole(others)} elsewhere.`;
  plot();
  search();
}

function keywordRow([term, here, elsewhere, weight, isBound]) {
  const counts = [here, elsewhere].map((count) => (isBound ? "\u2264" : "") + whole(count));
  const cells = [html("button", shown(term)), weight.toFixed(2), ...counts];
  const row = html("tr", ...cells.map((cell) => html("td", cell)));
  link(term, row);
  return row;
}

// Frequencies in the value against those in the rest, each on a scale of log(1 + rate / floor).
function plot() {
  byId("plot").replaceChildren();
  const { words, keywords, tokens, others } = value();
  const sizes = [tokens, others].map((size) => Math.max(size, 1));
  const isKeyword = new Set(keywords.map(([term]) => term));
  const terms = [...keywords, ...words.filter(([term]) => !isKeyword.has(term))];
  const floor = 0.5 / Math.min(...sizes);
  const highest = Math.max(floor, ...terms.flatMap(([, a, b]) => [a / sizes[0], b / sizes[1]]));
  const scale = (rate) => Math.log1p(rate / floor) / Math.log1p(highest / floor);
  const x = (rate) => PLOT.left + 8 + (PLOT.right - PLOT.left - 8) * scale(rate);
  const y = (rate) => PLOT.bottom + (PLOT.top - PLOT.bottom) * scale(rate);
  drawAxes(x, y, floor, highest);

  const points = terms.map(([term, here, elsewhere]) => {
    const rates = [here / sizes[0], elsewhere / sizes[1]];
    const lean = scale(rates[0]) - scale(rates[1]);
    return { term, here, elsewhere, lean, x: x(rates[1]), y: y(rates[0]) };
  });
  for (const point of [...points].reverse()) {
    const side = Math.abs(point.lean) < 0.06 ? "" : point.lean > 0 ? "here" : "elsewhere";
    const [kind, r] = isKeyword.has(point.term) ? ["here keyword", 4.5] : [side, 3];
    const circle = draw("circle", { cx: point.x, cy: point.y, r, class: kind });
    const counts = `${whole(point.here)} here, ${whole(point.elsewhere)} elsewhere`;
    circle.append(draw("title", {}, `${shown(point.term)}\n${counts}`));
    link(point.term, circle);
  }
  const interest = (point) => Math.abs(point.lean) * Math.log(point.here + point.elsewhere);
  const rest = points.slice(keywords.length).sort((a, b) => interest(b) - interest(a));
  drawLabels([...points.slice(0, keywords.length), ...rest.slice(0, MORE_LABELS)]);
}

function drawAxes(x, y, floor, highest) {
  for (const ticks of [0, 10, 100, 1000, 10000, 100000]) {
    const rate = ticks / 1e6;
    if (rate > highest || (ticks && rate < floor)) continue;
    draw("line", { x1: x(rate), x2: x(rate), y1: PLOT.top, y2: PLOT.bottom });
    draw("line", { x1: PLOT.left, x2: PLOT.right, y1: y(rate), y2: y(rate) });
    draw("text", { x: x(rate), y: PLOT.bottom + 18, "text-anchor": "middle" }, whole(ticks));
    draw("text", { x: PLOT.left - 4, y: y(rate) + 4, "text-anchor": "end" }, whole(ticks));
  }
  draw("line", { x1: x(0), y1: y(0), x2: x(highest), y2: y(highest) });
  const middle = { "text-anchor": "middle" };
  draw("text", { ...middle, x: 380, y: 552 }, "in a million tokens elsewhere");
  draw("text", { ...middle, x: -260, y: 11, transform: "rotate(-90)" }, "in a million tokens here");
}

// Each label takes the first free place around its point, or is left out.
function drawLabels(points) {
  const taken = [];
  for (const { term, x, y } of points) {
    const letters = [...shown(term)];
    const text = letters.slice(0, LONGEST_LABEL).join("") + (letters[LONGEST_LABEL] ? "\u2026" : "");
    const label = draw("text", { class: "label" }, text);
    const width = label.getComputedTextLength();
    const places = [4, -7, 14].flatMap((down) => [[x + 6, y + down], [x - 6 - width, y + down]]);
    const place = places.find(([left, base]) =>
      left > PLOT.left && left + width < PLOT.right + 18 && base > 10 && base < PLOT.bottom &&
      !taken.some(([a, b, c]) => left < a + c + 3 && a < left + width + 3 && Math.abs(b - base) < 13));
    if (!place) {
      label.remove();
      continue;
    }
    label.setAttribute("x", place[0]);
    label.setAttribute("y", place[1]);
    taken.push([...place, width]);
    link(term, label);
  }
}

function search() {
  const typed = byId("search").value.trim().split(/\s+/).filter(Boolean);
  if (!typed.length) return showTerm(value().keywords[0]?.[0] ?? "");
  const tokens = data.isChars ? typed.flatMap((word) => [data.space, ...word]).slice(1) : typed;
  const term = tokens.join(" ");
  const isFound = (own) => marked.has(own) || sentences.some(({ text }) => text.includes(` ${own} `));
  showTerm([term, term.toLowerCase(), term.toUpperCase()].find(isFound) ?? term);
}

function showTerm(term) {
  for (const [own, elements] of marked) {
    for (const element of elements) element.classList.toggle("chosen", own === term);
  }
  byId("term").replaceChildren(html("bdi", shown(term)));
  const found = term ? sentences.filter(({ text }) => text.includes(` ${term} `)) : [];
  const isHere = ({ values }) => values.includes(value().id);
  list(byId("inside"), value().name, found.filter(isHere), term);
  list(byId("outside"), "Elsewhere", found.filter((own) => !isHere(own)), term);
}

function list(section, name, found, term) {
  const more = html("button", "Show more");
  const count = `: ${whole(found.length)} sentence${found.length === 1 ? "" : "s"}`;
  section.replaceChildren(html("h3", html("bdi", name), count), more);
  let listed = 0;
  more.onclick = () => {
    more.before(...found.slice(listed, (listed += PAGE)).map((own) => figure(own, term)));
    more.hidden = listed >= found.length;
  };
  more.onclick();
}

function figure({ values, text }, term) {
  const tokens = text.trim().split(" "), wanted = term.split(" ");
  const matches = (at) => wanted.every((token, offset) => tokens[at + offset] === token);
  const first = tokens.findIndex((_, at) => matches(at));
  const start = Math.max(first - AROUND, 0), stop = Math.min(first + AROUND, tokens.length);
  const line = html("p", start ? "\u2026 " : "");
  line.dir = "auto";
  for (let at = start; at < stop; at += matches(at) ? wanted.length : 1) {
    line.append(matches(at) ? html("mark", joined(wanted)) : joined([tokens[at]]), data.gap);
  }
  line.append(stop < tokens.length ? "\u2026" : "");
  return html("figure", html("figcaption", ...values.map((id) => html("bdi", data.names[id]))), line);
}

byId("source").textContent = data.source;
byId("factor").append(...data.factors.map((own) => html("option", own.name)));
byId("factor").addEventListener("change", showFactor);
byId("value").addEventListener("change", showValue);
byId("search").addEventListener("input", search);
showFactor();
