// Signs in, and shows the page that the address names after its #.

import { call, connection, token } from "./api.js";
import { h, problem } from "./dom.js";
import { jobPage } from "./job.js";
import { jobsPage } from "./jobs.js";
import { Poller } from "./poll.js";
import { moment, word } from "./words.js";
import { workersPage } from "./workers.js";

const main = document.querySelector("main");
const signOut = document.querySelector("#sign-out");
const silence = document.querySelector("#silence");
let poller = new Poller();
let answeredAt = null;

function startOver() {
  poller.close();
  poller = new Poller();
  return poller;
}

function showCaller(user) {
  document.querySelector("#caller").textContent = user?.name ? `${user.name}, ${word(user.role)}` : "";
  signOut.hidden = !user || !token.get();
}

function askForToken(complaint) {
  startOver();
  token.drop();
  showCaller(null);
  const field = h("input", { id: "token", type: "password", required: true, pattern: " *[!-~]{1,1000} *" });
  const stays = h("input", { type: "checkbox" });
  const submit = (event) => {
    event.preventDefault();
    token.set(field.value.trim(), stays.checked);
    show();
  };
  document.title = "Sign in · sla2";
  main.replaceChildren(h("form", { class: "sign-in", submit },
    h("h1", {}, "Sign in"),
    complaint && problem(complaint),
    h("label", { for: "token" }, "Your token, from the file ", h("code", {}, "token"), " of your credentials"),
    field,
    h("label", {}, stays, " Stay signed in on this device"),
    h("button", { class: "primary" }, "Sign in")));
  field.focus();
}

function pageFor(path, context) {
  const [, kind, id] = path.split("/");
  if (kind === "jobs" && id) return jobPage(id, context);
  return kind === "workers" ? workersPage(context) : jobsPage(kind === "ended", context);
}

function show() {
  const [path, query] = (location.hash.slice(1) || "/queue").split("?");
  const given = new URLSearchParams(query).get("token");
  if (given) {
    // Out of the address bar, and so of any link that is copied from there.
    if (/^[!-~]+$/.test(given)) token.set(given);
    history.replaceState(null, "", `#${path}`);
  }
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${path}` ? "page" : null;

  const waiting = startOver();
  const { trouble } = waiting.every(() => 2, async () => {
    const { user } = await call("UserService/GetCaller").catch((error) => {
      if (error.status === 403 && token.get() && !waiting.isClosed) askForToken(`Refused: ${error.message}.`);
      throw error;
    });
    if (waiting.isClosed) return;
    showCaller(user);
    main.replaceChildren(pageFor(path, { user, poller: startOver() }));
    main.focus({ preventScroll: true });
  });
  main.replaceChildren(trouble);
}

connection.addEventListener("answer", () => {
  answeredAt = Date.now();
  silence.hidden = true;
});
connection.addEventListener("silence", () => {
  if (!silence.hidden) return;
  const age = answeredAt ? ` What you see is from ${moment(answeredAt)}.` : "";
  silence.textContent = `The coordinator does not answer.${age} This page keeps trying.`;
  silence.hidden = false;
});
connection.addEventListener("unknown-token", () => {
  // Several calls fail at once, and the first has said it.
  if (!document.querySelector("#token")) askForToken(token.get() && "The coordinator does not accept that token.");
});
signOut.addEventListener("click", () => {
  while (token.get()) token.drop();
  askForToken(null);
});
addEventListener("hashchange", show);
show();
