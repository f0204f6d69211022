// Asking the daemon.

import { setClock } from "./clock.js";

const PATIENCE_MS = 5000;
const messages = new Map();

/** The daemon did not answer, or not with what was asked. */
export class Silence extends Error {}

export function ignoreSilence(error) {
  if (!(error instanceof Silence)) throw error;
}

/** A browser refuses to fetch from an address that has the login in it, as a wall display's may. */
export const located = (path) => new URL(`page/${path}`, location.origin + location.pathname);

export async function get(path, patience_ms = PATIENCE_MS) {
  try {
    const response = await fetch(located(path), { signal: AbortSignal.timeout(patience_ms) });
    if (!response.ok) throw new Error(await response.text());
    return await response.json();
  } catch (cause) {
    throw new Silence(path, { cause });
  }
}

export async function getStatus() {
  const status = await get("status");
  setClock(status.now_s);
  return status;
}

/** The latest message of a slow topic. It may be large, so it is fetched only when there is a new one. */
export async function getMessage(status, topic) {
  const version = status.on[topic]?.version;
  if (!version) return null;
  if (messages.get(topic)?.version !== version)
    messages.set(topic, { version, message: await get(`message?topic=${topic}`) });
  return messages.get(topic).message;
}

/** Resolves to why the change was refused, or to null. */
export async function change(request, token) {
  try {
    const response = await fetch(located("alarms"), {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-Phasord-Token": token },
      body: JSON.stringify(request),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    return response.ok ? null : `Nothing was changed: ${(await response.text()).trim()}.`;
  } catch {
    return "The daemon did not answer, so this may not have been done.";
  }
}
