// One job: where it stands, its tasks, and what its owner can do.

import { call } from "./api.js";
import { badge, h, note, patch, problem, section, table } from "./dom.js";
import { logSection } from "./log.js";
import { resultSections } from "./results.js";
import { duration, excerpt, hasEnded, moment, namesOrCount, secondsBetween, taskDetail, word } from "./words.js";

function facts(job) {
  const { working, redone, waiting } = job.slot_seconds;
  const hours = (seconds) => (seconds / 3600).toFixed(2);
  const untimed = job.untimed_tasks.length > 0 ? `, without ${namesOrCount(job.untimed_tasks, "task")}` : "";
  const slow = job.tasks.filter((task) => task.slow_rank).map(({ name, slow_rank: { rank, worker, ratio } }) =>
    `rank ${rank} of ${name}, on ${worker}, computes ${ratio.toFixed(1)} times as long as its peers`);
  const known = {
    Id: h("code", {}, job.id),
    Owner: job.owner,
    Submitted: moment(job.submitted_at),
    Ended: job.ended_at && moment(job.ended_at),
    "Time left": job.seconds_left && `about ${duration(job.seconds_left)}${untimed}`,
    Priority: job.priority,
    "Slot-hours": `${hours(working)} working, ${hours(redone)} redone, ${hours(waiting)} waiting`,
    Output: h("code", {}, job.output),
    Slow: slow.join("; "),
  };
  return Object.entries(known).map(([name, value]) => !!value && h("div", {}, h("dt", {}, name), h("dd", {}, value)));
}

function failure({ task, attempt, first, others }) {
  return h("div", { class: "failure" },
    h("strong", {}, `${task} failed in attempt ${attempt}, first in rank ${first.rank} on ${first.worker}`),
    h("p", {}, first.end.message),
    first.end.last_lines.length > 0 && h("pre", { tabindex: 0 }, first.end.last_lines.join("\n")),
    others.map((other) => note(`Then rank ${other.rank} on ${other.worker}: ${other.end.message}`)));
}

function tasks(job) {
  const hasRanks = (task) => word(task.state) !== "waiting" && task.attempt > 0;
  const wish = ({ min_ranks, ranks }) => (min_ranks > 0 && min_ranks < ranks ? `${min_ranks}–${ranks}` : ranks);
  return table({
    Task: (task) => h("strong", {}, task.name),
    State: (task) => badge(word(task.state)),
    Ranks: (task) => (hasRanks(task) ? task.ranks.length : wish(task.plan)),
    Attempt: (task) => task.attempt || "",
    Workers: (task) => (hasRanks(task) ? namesOrCount(task.ranks.map(({ worker }) => worker), "worker") : ""),
    Saved: job.tasks.some((task) => task.saved_step) && ((task) => (task.saved_step ? `step ${task.saved_step}` : "")),
    Detail: taskDetail,
  }, job.tasks);
}

/** Those that did not finish their task, the latest first. */
function restarts(job) {
  const cut = job.attempts.filter((attempt) => attempt.ended_at && word(attempt.cause) !== "unspecified");
  return cut.length > 0 && section("restarts", "Attempts that were cut short", table({
    Task: (attempt) => attempt.task,
    Attempt: (attempt) => attempt.number,
    Workers: (attempt) => namesOrCount(attempt.workers, "worker"),
    Ended: (attempt) => moment(attempt.ended_at),
    After: (attempt) => duration(secondsBetween(attempt.started_at, attempt.ended_at)),
    Detail: (attempt) => word(attempt.cause) + (attempt.message && `: ${excerpt(attempt.message, 200)}`),
  }, cut.slice(-20).reverse()), cut.length > 20 && note("These are the last 20. sla2 show lists more."));
}

/** The buttons. Hiding them is a courtesy: the coordinator decides who may. */
function steering(id, onChange) {
  const refusal = h("div");
  const ask = async (verb) => {
    try {
      await call(`JobService/${verb}Job`, { id });
      patch(refusal);
    } catch (error) {
      const outcome = [0, 504].includes(error.status) ? "may not have been carried out" : "was refused";
      patch(refusal, problem(`${verb} ${outcome}: ${error.message}.`));
    }
    onChange();
  };
  const question = h("dialog", { "aria-labelledby": "question" },
    h("h2", { id: "question" }, "Cancel this job?"),
    h("p", {}, "Its ranks save and stop. It leaves the queue, and its files stay."),
    h("div", { class: "buttons" },
      h("button", { autofocus: true, click: () => question.close() }, "Keep it"),
      h("button", { class: "danger", click: () => (question.close(), ask("Cancel")) }, "Cancel the job")));
  const toggle = h("button", { click: () => ask(toggle.textContent) });
  const cancel = h("button", { class: "danger", click: () => question.showModal() }, "Cancel");
  const buttons = h("div", { class: "buttons", hidden: true }, toggle, cancel);
  const update = (job, isAllowed) => {
    buttons.hidden = !isAllowed || job.cancelled || hasEnded(job);
    patch(toggle, job.paused ? "Resume" : "Pause");
  };
  return { buttons, rest: [refusal, question], update };
}

export function jobPage(id, { user, poller }) {
  const title = h("h1");
  const summary = h("div");
  const rest = h("div");
  const history = h("div");
  const steer = steering(id, () => refresh());
  let job = null;

  const { trouble, refresh } = poller.every(() => 2, async () => {
    ({ status: job } = await call("JobService/GetJob", { id, with_attempts: true }));
    if (poller.isClosed) return;
    const isOwn = word(user.role) === "admin" || (word(user.role) === "user" && user.name === job.owner);
    document.title = `${job.name || id}, ${word(job.state)} · sla2`;
    patch(title, h("bdi", {}, job.name || id), " ", badge(word(job.state)));
    steer.update(job, isOwn);
    patch(summary,
      h("dl", {}, facts(job)),
      h("div", {}, job.tasks.map((task) => task.failure && failure(task.failure))),
      section("tasks", "Tasks", tasks(job)));
    patch(history, restarts(job));
    if (rest.hasChildNodes()) return;
    rest.append(
      isOwn ? resultSections(() => job, poller) : note("Only its owner and admins see its losses and videos."),
      logSection(job, poller));
  });
  return h("div", {}, h("div", { class: "title" }, title, steer.buttons), steer.rest, trouble, summary, rest, history);
}
