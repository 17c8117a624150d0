// The list of sessions, and which of them is open.

import { json, sessionPath } from "./api.js";
import { watchCompiling } from "./compiling.js";
import { offerCreation } from "./create.js";
import { $, element, pause } from "./dom.js";
import { View } from "./view.js";

const PAGE = 200;
let view = null;

const chosen = () => location.hash.slice(1);

// The server searches every id by its start. Within the first page, any part of one will do.
async function list() {
  const text = $("#search").value.trim();
  const prefixes = text ? ["", text] : [""];
  const pages = await Promise.all(prefixes.map((prefix) => json(`v1/sessions?limit=${PAGE}&prefix=${encodeURIComponent(prefix)}`)));
  if (text !== $("#search").value.trim()) return;
  const matching = pages.flatMap((page) => page.items).filter(({ id }) => id.toLowerCase().includes(text.toLowerCase()));
  const sessions = new Map(matching.map((session) => [session.id, session]));
  const nav = $("#sessions");
  // Links are kept where they can be, so that a refresh does not swallow a click or the focus.
  if ([...sessions.keys()].join() !== [...nav.children].map((link) => link.title).join()) {
    const link = (id) => element("a", { href: `#${id}`, title: id }, element("span", {}, id), element("small", {}));
    nav.replaceChildren(...[...sessions.keys()].map(link));
  }
  for (const link of nav.children) {
    link.lastChild.textContent = sessions.get(link.title).seq?.toLocaleString("en") ?? "damaged";
    link.ariaCurrent = link.title === chosen() ? "page" : null;
  }
  $("#list-note").textContent = pages.at(-1).next ? "There are more. Type the start of a name." : sessions.size ? "" : "No sessions.";
  if (!chosen() && sessions.size) location.replace(`#${matching[0].id}`);
}

async function open() {
  const id = chosen();
  const session = id && (await json(sessionPath(id)).catch(() => null));
  if (id !== chosen() || (view?.session.id === id && view.feed.link !== "deleted")) return;
  view?.close();
  $("#session").hidden = !session;
  $("#welcome").hidden = Boolean(session);
  document.title = session ? `${id} · kfengine` : "kfengine";
  view = session ? new View(session) : null;
}

const refresh = () => list().catch((error) => ($("#list-note").textContent = error.code ? error.message : "The server is out of reach."));

watchCompiling();
offerCreation((id) => (id === chosen() ? open() : (location.hash = id)));
$("#search").oninput = refresh;
addEventListener("hashchange", () => (open(), refresh()));
addEventListener("resize", () => view?.redraw(true));

for (; ; await pause(3000)) {
  if (document.hidden) continue;
  await refresh();
  if (!view) await open();
}
