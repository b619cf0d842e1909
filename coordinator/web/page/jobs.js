// The queue, and the jobs that have ended.

import { call } from "./api.js";
import { badge, h, jobLink, table } from "./dom.js";
import { listing } from "./listing.js";
import { excerpt, hasEnded, moment, taskDetail, word } from "./words.js";

function detail(job) {
  if (word(job.state) === "paused") return "waits to be resumed";
  if (!job.current || (hasEnded(job) && !job.reason)) return "";
  return [h("strong", {}, job.current.name), " ", job.reason ? excerpt(job.reason, 200) : taskDetail(job.current)];
}

export function jobsPage(ended, { poller }) {
  const load = async (page) => {
    const { jobs, total } = await call("JobService/ListJobs", { page: { ...page, ended } });
    const content = table({
      Job: (job) => [jobLink(job.id, job.name), " ", h("code", {}, job.id)],
      Owner: jobs.some((job) => job.owner) && ((job) => job.owner),
      State: (job) => badge(word(job.state)),
      Priority: !ended && ((job) => job.priority),
      Submitted: (job) => moment(job.submitted_at),
      Ended: ended && ((job) => moment(job.ended_at)),
      Tasks: (job) => `${job.tasks_done}/${job.tasks}`,
      Detail: detail,
    }, jobs);
    return { total, content };
  };
  return listing({
    title: ended ? "Ended" : "Queue",
    hint: "Search by name, id or owner",
    empty: ended ? "No job has ended yet." : "No job runs or waits. sla2 submit queues one.",
    poller,
    load,
  });
}
