// What the page shows of a job's output folder: its losses and videos.

import { call } from "./api.js";
import { h, note, patch, section } from "./dom.js";
import { Losses } from "./losses.js";
import { Steps } from "./steps.js";
import { Videos } from "./videos.js";
import { hasEnded, word } from "./words.js";

const PIECE_BYTES = 512 * 1024;
const MOST_FILE_BYTES = 64 * 1024 * 1024;

/** A file that is not there reads as empty, and has no `version`. */
async function readPiece(id, path, offset, length = PIECE_BYTES) {
  try {
    const { piece, file } = await call("FileService/Fetch", { id, path, offset, length });
    const text = atob(piece);
    const bytes = new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
    return { bytes, size: Number(file.size), version: `${file.size} ${file.modified_at}` };
  } catch (error) {
    if (error.status !== 404) throw error;
    return { bytes: new Uint8Array(), size: 0 };
  }
}

const versionOf = async (id, path) => (await readPiece(id, path, 0, 0)).version;

/** In pieces, all of one version of the file. */
async function download(id, path) {
  const first = await readPiece(id, path, 0);
  if (!first.version) throw new Error(`the output folder has no ${path}`);
  if (first.size > MOST_FILE_BYTES) throw new Error(`use sla2 fetch for ${path}, which is too large for this page`);
  const pieces = [first.bytes];
  for (let offset = first.bytes.length; offset < first.size; offset += pieces.at(-1).length) {
    const { bytes, version } = await readPiece(id, path, offset);
    if (version !== first.version || bytes.length === 0) return download(id, path);
    pieces.push(bytes);
  }
  return pieces;
}

function whyNoFolder(job) {
  // A job's first task makes the folder before it does any work.
  const hasWorked = job.tasks.some((task) => task.progress || word(task.state) === "succeeded");
  if (!hasWorked && hasEnded(job)) return "It ended before it had any losses or videos.";
  if (!hasWorked) return "Losses and videos come once it runs.";
  return "The coordinator cannot see this job's output folder, so there are no losses or videos here. " +
    "It does not mount the workers' storage, or the folder was removed.";
}

/** Of the job itself, or of the variant in `folder`. */
function resultsIn(id, folder) {
  const steps = new Steps((offset) => readPiece(id, `${folder}metrics.jsonl`, offset));
  const losses = new Losses();
  const videos = new Videos();
  let report = {};
  let reportVersion;
  let isClosed = false;
  losses.show([]);
  const updateVideos = async () => {
    const version = await versionOf(id, `${folder}report.json`);
    if (version !== reportVersion) {
      report = version ? JSON.parse(await new Blob(await download(id, `${folder}report.json`)).text()) : {};
      reportVersion = version;
    }
    await videos.show(report, (path) => download(id, folder + path));
  };
  const close = () => {
    isClosed = true;
    losses.close();
    videos.close();
  };
  return {
    element: h("div", {}, section("losses", "Losses", losses.element), section("videos", "Videos", videos.element)),
    close,
    async update() {
      const draw = () => isClosed || losses.show(steps.all);
      const outcomes = await Promise.allSettled([steps.update(draw), updateVideos()]);
      if (isClosed) close();
      for (const { reason } of outcomes) if (reason) throw reason;
    },
  };
}

/** `latest` gives the job's status. */
export function resultSections(latest, poller) {
  const { id, tasks } = latest();
  const variants = [...new Set(tasks.map((task) => task.plan.variant))].filter(Boolean);
  let results = resultsIn(id, "");
  const change = () => {
    results.close();
    results = resultsIn(id, choice.value && `variants/${choice.value}/`);
    shown.replaceChildren(results.element);
    refresh();
  };
  const choice = h("select", { change },
    h("option", { value: "" }, "the job itself"), variants.map((name) => h("option", { value: name }, name)));
  const absence = h("div");
  const shown = h("div", { hidden: true }, results.element);

  let wasOver = false;
  const { trouble, refresh } = poller.every(() => (wasOver ? 30 : 3), async () => {
    // Taken first: a folder that this status implies is then there to be found.
    const job = latest();
    shown.hidden = !(await versionOf(id, "job.json"));
    patch(absence, shown.hidden && note(whyNoFolder(job)));
    if (!shown.hidden) await results.update();
    wasOver = hasEnded(job);
  });
  poller.onClose(() => results.close());
  const menu = variants.length > 0 && h("p", {}, h("label", {}, "Results of ", choice));
  return h("div", { id: "results" }, menu, trouble, absence, shown);
}
