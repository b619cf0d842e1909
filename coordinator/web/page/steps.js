// Follows a metrics.jsonl, and reads little more than what is new.

const NEWLINE = 10;
const START = { end: 0, line: new Uint8Array(), count: 0 };

/**
 * The file is replaced whole. Most often it has only grown, but steps are redone, and those of tasks that run side by
 * side come in the middle. So each read starts with the last line that is known. Its `seconds` make it unique, and
 * unless it is still in its place, the reader goes back to an earlier one.
 */
export class Steps {
  /** In the file's order. */
  all = [];
  #marks = [];
  #read;

  /** `read` takes an offset, and gives some `bytes` from there and the file's `size`. */
  constructor(read) {
    this.#read = read;
  }

  /** Calls `onChange` whenever `all` has caught up by a piece. */
  async update(onChange) {
    for (let back = 1; ; ) {
      const { end, line } = this.#marks.at(-1) ?? START;
      const offset = end - line.length;
      const { bytes, size } = await this.#read(offset);
      if (!line.every((byte, index) => byte === bytes[index])) {
        this.#marks.splice(-back);
        this.all.length = (this.#marks.at(-1) ?? START).count;
        back *= 2;
        continue;
      }
      const added = bytes.subarray(line.length, bytes.lastIndexOf(NEWLINE) + 1);
      if (added.length > 0) this.#add(added, end);
      if (added.length > 0 || back > 1) onChange();
      if (added.length === 0 || offset + bytes.length >= size) return;
    }
  }

  #add(bytes, offset) {
    for (const text of new TextDecoder().decode(bytes).split("\n").slice(0, -1)) {
      try {
        const { stage, sparsity, expert, step, loss, holdout_loss } = JSON.parse(text);
        const task = [stage, expert, sparsity].filter((part) => part !== undefined).join("-");
        if (Number.isInteger(step)) this.all.push({ task, step, loss, holdout_loss });
      } catch {
        // A damaged line costs a point, as in the report.
      }
    }
    const line = bytes.slice(bytes.subarray(0, -1).lastIndexOf(NEWLINE) + 1);
    this.#marks.push({ end: offset + bytes.length, line, count: this.all.length });
  }
}
