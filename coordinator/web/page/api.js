// Calls of the coordinator, and the token that goes with them.

const PATIENCE_MS = 15_000;
const KEY = "sla2 token";

/** The tab's own comes before the browser's, so a link with a token, from whomever, changes that tab alone. */
const storeInUse = () => (sessionStorage.getItem(KEY) === null ? localStorage : sessionStorage);

export const token = {
  get: () => storeInUse().getItem(KEY),
  set: (value, outlastsTab = false) => (outlastsTab ? localStorage : sessionStorage).setItem(KEY, value),
  drop: () => storeInUse().removeItem(KEY),
};

/** `status` is that of HTTP, or 0 if no answer came. */
export class CallError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Has the events "answer", "silence" and "unknown-token". */
export const connection = new EventTarget();

/** `method` is such as "JobService/ListJobs". Requests and answers are the schema's messages. */
export async function call(method, request = {}) {
  const headers = { "Content-Type": "application/json" };
  const sent = token.get();
  if (sent) headers.Authorization = `Bearer ${sent}`;
  let response, text;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    response = await fetch(`api/sla2.v1.${method}`, { method: "POST", headers, body: JSON.stringify(request), signal });
    text = await response.text();
  } catch {
    response = null;
  }
  // Any other type is that of a proxy, which speaks in the coordinator's absence.
  if (response?.headers.get("Content-Type") !== "application/json") {
    connection.dispatchEvent(new Event("silence"));
    throw new CallError(0, "the coordinator does not answer");
  }
  connection.dispatchEvent(new Event("answer"));
  if (response.status === 401 && sent === token.get()) connection.dispatchEvent(new Event("unknown-token"));
  const answer = JSON.parse(text);
  if (!response.ok) throw new CallError(response.status, answer.message);
  return answer;
}
