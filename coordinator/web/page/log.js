// The end of a job's log, as it grows.

import { call } from "./api.js";
import { h, note, section } from "./dom.js";
import { counted, moment } from "./words.js";

/** Also the most that one call gives. */
const KEPT = 1000;

/** The engine's, which would repeat the row's own time. */
const STAMP = /^\[\d{4}-\d\d-\d\d [\d:.]+\] (\[info\] )?/;

const row = (line) => h("div", { class: line.warning && "warning" },
  h("span", {}, `${moment(line.time)} ${line.task}${line.rank === undefined ? "" : ` ${line.rank}`} `),
  h("bdi", {}, line.text.replace(STAMP, "")));

export function logSection(job, poller) {
  let filter = {};
  let cursor = null;
  const change = () => {
    filter = { task: task.value || undefined, warnings_only: warnings.checked };
    cursor = null;
    refresh();
  };
  const task = h("select", { "aria-label": "Task", change },
    h("option", { value: "" }, "All tasks"), job.tasks.map(({ name }) => h("option", { value: name }, name)));
  const warnings = h("input", { type: "checkbox", change });
  const lines = h("div", { class: "lines", tabindex: 0, role: "region", "aria-label": "The log's lines" });

  const { trouble, refresh } = poller.every(() => 2, async () => {
    const asked = filter;
    const read = (from) => call("JobService/ReadLog", { id: job.id, ...asked, ...from });
    let page = cursor === null ? null : await read({ cursor });
    // Rather than fall behind a flood, it starts over from the end.
    const startsOver = page === null || page.lines.length === KEPT;
    if (startsOver) page = await read({ tail: KEPT });
    if (asked !== filter) return;
    cursor = page.cursor;

    const follows = startsOver || lines.scrollTop + lines.clientHeight >= lines.scrollHeight - 8;
    if (startsOver) lines.replaceChildren();
    if (Number(page.dropped) > 0) lines.append(note(`${counted(Number(page.dropped), "line")} no longer kept`));
    lines.append(...page.lines.map(row));
    while (lines.childElementCount > KEPT) lines.firstChild.remove();
    if (follows) lines.scrollTop = lines.scrollHeight;
  });
  return section("log", "Log",
    h("div", { class: "choices" }, task, h("label", {}, warnings, " Warnings only")),
    trouble, lines, note("The last 1,000 lines. ", h("code", {}, `sla2 logs ${job.id}`), " prints all that are kept."));
}
