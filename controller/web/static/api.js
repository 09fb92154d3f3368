// Requests to the daemon. What they throw is fit to show.

import { find } from "./dom.js";
import { ask } from "./widgets.js";

const READ_TIMEOUT_MS = 20000;
// The daemon waits 40 s for a charger's answer.
const CHANGE_TIMEOUT_MS = 60000;

export const urlOf = (path, query) =>
  `api/v1/${path}${query ? `?${new URLSearchParams(query)}` : ""}`;

export const get = async (url) => bodyOf(await request(url, READ_TIMEOUT_MS));

/** Asks for the token where the daemon wants one, and tells the page of the change. */
export async function send(method, url, content) {
  for (let asked = false; ; asked = true) {
    const headers = { "Content-Type": "application/json" };
    if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
    const body = JSON.stringify(content);
    const reply = await request(url, CHANGE_TIMEOUT_MS, { method, headers, body });
    if (reply.status !== 401) {
      dispatchEvent(new Event("sitechange"));
      return bodyOf(reply);
    }
    await askForToken(asked ? "That is not the token." : "");
  }
}

async function request(url, timeout_ms, options) {
  try {
    return await fetch(url, { ...options, signal: AbortSignal.timeout(timeout_ms) });
  } catch {
    throw new Error("the daemon does not answer");
  }
}

async function bodyOf(reply) {
  if (reply.ok) return reply.status === 204 ? null : reply.json();
  const problem = await reply.json().catch(() => ({}));
  throw new Error(problem.detail ?? `the server answered ${reply.status}`);
}

async function askForToken(complaint) {
  find("#token form").reset();
  const keep = (form) => (sessionStorage.token = form.token.value.trim());
  if (!(await ask(find("#token"), keep, complaint))) throw new Error("it needs the token");
}
