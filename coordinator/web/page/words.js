// The coordinator's values, as people read them.

import { bar } from "./dom.js";

/** JOB_STATE_RUNNING is "running". */
export const word = (value) => String(value).replace(/^(\w+_STATE|RESTART_CAUSE|DEVICE|ROLE)_/, "").toLowerCase();

export const number = (value) => value.toLocaleString("en");

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export const figure = (value) => String(Number(Number(value).toPrecision(4)));

export const excerpt = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

export const hasEnded = (job) => ["succeeded", "failed", "cancelled"].includes(word(job.state));

export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
  const first = units.findIndex(([size]) => whole >= size);
  if (first < 0 || first === units.length - 1) return `${whole} s`;
  const [[size, name], [smaller, smallerName]] = units.slice(first);
  return `${Math.floor(whole / size)} ${name} ${Math.floor((whole % size) / smaller)} ${smallerName}`;
}

export const secondsBetween = (start, end) => (Date.parse(end) - Date.parse(start)) / 1000;

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });

/** Today's times go without their date. */
export function moment(time) {
  const date = new Date(time);
  return (date.toDateString() === new Date().toDateString() ? CLOCK : DATE).format(date);
}

export function namesOrCount(names, noun) {
  const distinct = [...new Set(names)];
  return distinct.length > 3 ? counted(distinct.length, noun) : distinct.join(", ");
}

/** Why a task waits, how far it has come, or what it took. */
export function taskDetail(task) {
  const state = word(task.state);
  const loss = task.last_step?.loss === undefined ? "" : `, loss ${figure(task.last_step.loss)}`;
  if (state === "waiting") {
    const cause = word(task.restart_cause);
    return task.waiting && task.waiting + (["preempted", "drained"].includes(cause) ? ` (it was ${cause})` : "");
  }
  if (state === "succeeded") {
    return `took ${duration(task.run_seconds ?? secondsBetween(task.started_at, task.ended_at))}${loss}`;
  }
  const isActive = state === "running" || state === "stopping";
  if (!task.progress) return isActive ? "starting" : "";
  const { done, total, unit } = task.progress;
  const left = isActive && task.seconds_left && done < total ? `, ${duration(task.seconds_left)} left` : "";
  return [
    isActive && bar(done, total),
    `${number(done)}/${number(total)} ${unit}${loss}${left}`,
  ];
}
