// Keeps the parts of a page up to date.

import { h, patch, problem } from "./dom.js";
import { sentence } from "./words.js";

/** Those of one page, until it is closed. */
export class Poller {
  #isClosed = false;
  #cleanUps = [];

  close() {
    this.#isClosed = true;
    this.#cleanUps.splice(0).forEach((cleanUp) => cleanUp());
  }

  onClose(cleanUp) {
    this.#cleanUps.push(cleanUp);
  }

  get isClosed() {
    return this.#isClosed;
  }

  /**
   * Runs `update` now, and again after each pause while the tab is in view, never twice at once. Gives an element in
   * which its failures show, and a function that asks for an update at once.
   */
  every(pauseSeconds, update) {
    const trouble = h("div");
    let isDue = true;
    let wake = () => {};
    const loop = async () => {
      while (!this.#isClosed) {
        if (isDue || !document.hidden) {
          isDue = false;
          // That no answer came at all is said once, for the whole page.
          const report = (error) => patch(trouble, error.status !== 0 && problem(sentence(error.message)));
          await update().then(() => patch(trouble), report);
        }
        if (isDue) continue;
        await new Promise((resolve) => {
          wake = resolve;
          setTimeout(resolve, 1000 * pauseSeconds());
        });
      }
    };
    queueMicrotask(loop);
    const refresh = () => {
      isDue = true;
      wake();
    };
    return { trouble, refresh };
  }
}
