import { find, write } from "./dom.js";

const TIMEOUT_MS = 20000;

const pathOf = ({ evse_id, session_id }) =>
  `session?${new URLSearchParams({ evse_id, session_id })}`;

export const getSite = async () => (await checked(await request("site"))).json();

export const getSession = async (session) => (await checked(await request(pathOf(session)))).json();

/** Asks for the token where the daemon wants one. What it throws is fit to show. */
export async function changeSession(session, change) {
  for (let asked = false; ; asked = true) {
    const headers = { "Content-Type": "application/json" };
    if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
    const body = JSON.stringify(change);
    const reply = await request(pathOf(session), { method: "PATCH", headers, body });
    if (reply.status !== 401) return checked(reply);
    sessionStorage.token = await askForToken(asked ? "That is not the token." : "");
  }
}

async function request(path, options) {
  try {
    return await fetch(`api/v1/${path}`, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch {
    throw new Error("the daemon does not answer");
  }
}

async function checked(reply) {
  if (reply.ok) return reply;
  const problem = await reply.json().catch(() => ({}));
  throw new Error(problem.detail ?? `the server answered ${reply.status}`);
}

function askForToken(complaint) {
  const dialog = find("#unlock");
  const form = find("form", dialog);
  form.reset();
  write(find(".error", dialog), complaint);
  find(".cancel", dialog).onclick = () => dialog.close();
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve, reject) => {
    dialog.onclose = () =>
      dialog.returnValue
        ? resolve(form.token.value.trim())
        : reject(new Error("it needs the token"));
  });
}
