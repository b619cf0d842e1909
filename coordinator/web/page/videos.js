// The latest videos of a report, each beside the base model's.

import { h, note, problem } from "./dom.js";
import { figure, sentence } from "./words.js";

const MOST_PAIRS = 8;

/** Gives a remark, and for each prompt the videos to compare with their captions. */
function choose({ samples = [], previews = [], verdict }) {
  if (samples.length > 0) {
    const pairs = samples.slice(0, MOST_PAIRS).map(({ prompt, base, tuned, ssim }) => {
      const likeness = ssim === undefined ? "" : `, SSIM ${ssim.toFixed(3)}`;
      const time = (video) => `${figure(video.seconds.toPrecision(2))} s`;
      return { prompt, videos: [[`Base, ${time(base)}`, base], [`Tuned, ${time(tuned)}${likeness}`, tuned]] };
    });
    const more = samples.length > MOST_PAIRS ? [`These are ${MOST_PAIRS} of ${samples.length}.`] : [];
    const remarks = ["Each pair starts from the same noise.", ...more, ...(verdict?.findings ?? [])];
    return { remark: remarks.join(" "), pairs };
  }
  if (previews.length === 0) {
    return { remark: "None so far. They come with the evaluation, and sooner with finetune.sample_every.", pairs: [] };
  }
  const latest = previews.at(-1);
  // Those of earlier releases have no base.
  const pairs = latest.samples.map(({ prompt, base, tuned }) =>
    ({ prompt, videos: [...(base ? [["Base", base]] : []), [`After step ${latest.step}`, tuned]] }));
  return { remark: "Each prompt keeps its noise.", pairs };
}

export class Videos {
  element = h("div");
  #shown = null;
  #urls = [];

  /** `download` gives a path's bytes in pieces. A video element cannot send the token itself. */
  async show(report, download) {
    const chosen = choose(report);
    const key = JSON.stringify(chosen);
    if (key === this.#shown) return;
    const urls = [];
    let isFinal = true;
    const player = async ([caption, { path }], prompt) => {
      let content;
      try {
        urls.push(URL.createObjectURL(new Blob(await download(path), { type: "video/mp4" })));
        const error = () => content.replaceWith(problem(`This browser cannot play ${path}.`));
        content = h("video", { src: urls.at(-1), controls: true, loop: true, playsinline: true, error });
        content.ariaLabel = `${caption}: ${prompt}`;
        content.muted = true;
        content.autoplay = !matchMedia("(prefers-reduced-motion: reduce)").matches;
      } catch (error) {
        isFinal &&= !(error.status === 0 || error.status >= 500);
        content = problem(sentence(error.message));
      }
      return h("figure", {}, content, h("figcaption", {}, caption));
    };
    const groups = [];
    for (const { prompt, videos } of chosen.pairs) {
      const players = await Promise.all(videos.map((video) => player(video, prompt)));
      groups.push(h("div", { class: "pair" }, h("q", {}, prompt), players));
    }
    this.close();
    this.element.replaceChildren(note(chosen.remark), h("div", { class: "pairs" }, groups));
    this.#urls = urls;
    this.#shown = isFinal ? key : null;
  }

  close() {
    this.element.replaceChildren();
    this.#urls.splice(0).forEach((url) => URL.revokeObjectURL(url));
    this.#shown = null;
  }
}
