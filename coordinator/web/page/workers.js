// The workers, their devices, and who holds each slot.

import { call } from "./api.js";
import { badge, bar, h, jobLink, table } from "./dom.js";
import { listing } from "./listing.js";
import { counted, moment } from "./words.js";

function state(summary) {
  if (summary.isLost) return [badge("lost", "failed"), ` last heard ${moment(summary.heard_at)}`];
  if (summary.worker.leaving) return badge("leaving", "stopping");
  if (summary.drained) return badge(summary.busy_slots > 0 ? "draining" : "drained", "paused");
  if (summary.cordoned) return badge("cordoned", "paused");
  if (summary.set_aside) return [badge("set aside", "failed"), ` after ${counted(summary.failures, "failure")}`];
  return badge("in service", "succeeded");
}

const devices = ({ worker }) =>
  worker.gpus > 0 ? `${worker.gpus} × ${worker.gpu_model}` : `processors, ${counted(worker.threads, "thread")} a slot`;

function slots({ worker, busy_slots }) {
  return [bar(busy_slots, worker.slots), `${busy_slots}/${worker.slots}`];
}

function holders(summary) {
  const gangs = Map.groupBy(summary.holders, ({ id }) => `${id.job_id} ${id.task}`);
  return [...gangs.values()].map((ranks) => h("div", {},
    `${summary.worker.gpus > 0 ? "GPU" : "slot"} ${ranks.map(({ slot }) => slot).join(", ")}: `,
    jobLink(ranks[0].id.job_id, ranks[0].job_name), ` ${ranks[0].id.task}`));
}

export function workersPage({ poller }) {
  const load = async ({ offset, size, search }) => {
    const { workers, lost } = await call("JobService/ListWorkers");
    const matches = ({ worker }) =>
      [worker.name, worker.host, worker.gpu_model].some((text) => text.toLowerCase().includes(search.toLowerCase()));
    const found = [...workers, ...lost.map((summary) => ({ ...summary, isLost: true }))].filter(matches);
    const content = table({
      Worker: ({ worker }) => [h("strong", {}, worker.name), " ", h("code", {}, worker.host)],
      State: state,
      Devices: devices,
      Busy: slots,
      "Held by": holders,
      Release: ({ worker }) => worker.version,
    }, found.slice(offset, offset + size));
    return { total: found.length, content };
  };
  const empty = "No worker has joined. Start sla2-worker on each machine.";
  return listing({ title: "Workers", hint: "Search by name, host or GPU", empty, poller, load });
}
