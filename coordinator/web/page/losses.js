// A chart of the loss for each task that trains.

import { h, note, patch } from "./dom.js";
import { counted, figure, number } from "./words.js";

const MOST_POINTS = 500;

/** Of `key`, with runs of steps joined into their means if there are too many to draw. */
function points(steps, key) {
  const known = steps.filter((step) => Number.isFinite(step[key]));
  const width = Math.ceil(known.length / MOST_POINTS);
  const means = [];
  for (let first = 0; first < known.length; first += width) {
    const run = known.slice(first, first + width);
    means.push({ x: run.at(-1).step, y: run.reduce((sum, step) => sum + step[key], 0) / run.length });
  }
  return means;
}

/** The mean over the last tenth. */
function smoothed(line) {
  const width = Math.ceil(line.length / 10);
  return line.map(({ x }, index) => {
    const run = line.slice(Math.max(0, index + 1 - width), index + 1);
    return { x, y: run.reduce((sum, { y }) => sum + y, 0) / run.length };
  });
}

class Plot {
  #caption = h("figcaption");
  #canvas = h("canvas", { role: "img" });
  element = h("figure", {}, this.#caption, h("div", { class: "plot" }, this.#canvas));
  #chart;

  /** The element must be in the document. */
  draw(task, steps) {
    this.#chart ??= this.#makeChart();
    const loss = points(steps, "loss");
    const heldOut = points(steps, "holdout_loss");
    const lines = [smoothed(loss), loss, heldOut];
    this.#chart.data.datasets.forEach((dataset, index) => (dataset.data = lines[index]));
    this.#chart.update();
    const taken = steps.filter((step) => Number.isFinite(step.loss));
    // The chart has no point for these, so a run that has diverged would look well.
    const skipped = steps.length - taken.length;
    const text = counted(steps.length, "step") + (skipped > 0 ? `, ${number(skipped)} skipped` : "") +
      (taken.length > 0 ? `, last loss ${figure(taken.at(-1).loss)}` : "");
    patch(this.#caption, h("strong", {}, task), ` ${text}`);
    this.#canvas.ariaLabel = `The loss of ${task}: ${text}`;
  }

  remove() {
    this.#chart?.destroy();
    this.element.remove();
  }

  /** Its colours suit a light and a dark page alike. */
  #makeChart() {
    const line = (label, colour, more) =>
      ({ label, borderColor: colour, backgroundColor: colour, borderWidth: 2, pointRadius: 0, data: [], ...more });
    const axis = (ticks) =>
      ({ type: "linear", grid: { color: "#8883" }, ticks: { color: "#7d8590", maxTicksLimit: 6, ...ticks } });
    const dotsIfFew = ({ dataset }) => (dataset.data.length < 20 ? 2 : 0);
    const hasPoints = (item, data) => data.datasets[item.datasetIndex].data.length > 0;
    return new Chart(this.#canvas, {
      type: "line",
      data: {
        datasets: [
          line("smoothed", "#3b7ddd"),
          line("loss", "#3b7ddd55", { borderWidth: 1, pointRadius: dotsIfFew }),
          line("held out", "#e0801f", { pointRadius: 3 }),
        ],
      },
      options: {
        animation: false,
        parsing: false,
        maintainAspectRatio: false,
        interaction: { mode: "nearest", axis: "x", intersect: false },
        scales: {
          x: { ...axis({ precision: 0, includeBounds: false }), min: 0, bounds: "data" },
          y: axis({ callback: figure }),
        },
        plugins: {
          legend: { position: "bottom", labels: { color: "#7d8590", boxHeight: 1, boxWidth: 16, filter: hasPoints } },
          tooltip: {
            callbacks: {
              title: ([{ raw }]) => `step ${raw.x}`,
              label: ({ dataset, raw }) => `${dataset.label} ${figure(raw.y)}`,
            },
          },
        },
      },
    });
  }
}

export class Losses {
  #empty = note("No step has been taken yet.");
  element = h("div", { class: "plots" });
  #plots = new Map();

  show(steps) {
    const byTask = Map.groupBy(steps, ({ task }) => task);
    for (const [task, plot] of this.#plots) {
      if (byTask.has(task)) continue;
      plot.remove();
      this.#plots.delete(task);
    }
    if (byTask.size === 0) this.element.append(this.#empty);
    else this.#empty.remove();
    [...byTask].forEach(([task, itsSteps], index) => {
      if (!this.#plots.has(task)) {
        this.#plots.set(task, new Plot());
        this.element.insertBefore(this.#plots.get(task).element, this.element.children[index]);
      }
      this.#plots.get(task).draw(task, itsSteps);
    });
  }

  /** Chart.js holds on to a chart until it is told. */
  close() {
    this.show([]);
  }
}
