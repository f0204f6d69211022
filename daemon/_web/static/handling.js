// Acknowledging and shelving. Where the daemon takes no changes, the page shows the command instead.

import { change } from "./daemon.js";
import { $, dim, element, line, show } from "./dom.js";

const ACTIONS = { acknowledge: "Acknowledge", shelve: "Shelve", unshelve: "End the shelf" };
const dialog = $("#handling");
const form = $("#handling form");
const fields = form.elements;
let asked = null;

export function handlingControls({ id, kind, state, message }, takesChanges) {
  const actions = kind === "shelf" ? ["unshelve"] : state === "raised" ? ["acknowledge", "shelve"] : ["shelve"];
  if (!takesChanges) {
    const command = `phasord alarms --${actions[0]} ${id}${actions[0] === "shelve" ? " --comment REASON" : ""}`;
    return line(dim(element("code", "command", command)));
  }
  const button = (action) =>
    element(
      "button",
      { type: "button", "data-action": action, "data-id": id, "data-message": message },
      ACTIONS[action],
    );
  return element("div", "controls", actions.map(button));
}

function open({ action, id, message }) {
  const isShelving = action === "shelve";
  asked = { action, id };
  form.reset();
  show($("#handling-title"), ACTIONS[action]);
  show($("#handling-alarm"), message);
  show($("#handling-why"), isShelving ? "Reason" : "Comment, if any");
  show($("#handling-refusal"));
  show(fields.confirm, ACTIONS[action]);
  for (const label of form.querySelectorAll(".shelving")) label.hidden = !isShelving;
  fields.comment.required = isShelving;
  // The token is forgotten with the tab, since a control room's computers are shared.
  fields.token.value = sessionStorage.getItem("token") ?? "";
  fields.by.value = sessionStorage.getItem("by") ?? "";
  dialog.showModal();
}

async function submit(onChanged) {
  const request = { ...asked, by: fields.by.value, comment: fields.comment.value };
  const shelving = { duration_s: 3600 * fields.hours.value, every_kind: fields.scope.value === "subject" };
  fields.confirm.disabled = true;
  const refusal = await change(asked.action === "shelve" ? { ...request, ...shelving } : request, fields.token.value);
  fields.confirm.disabled = false;
  if (refusal) return show($("#handling-refusal"), refusal);
  sessionStorage.setItem("token", fields.token.value);
  sessionStorage.setItem("by", fields.by.value);
  dialog.close();
  onChanged();
}

export function startHandling(onChanged) {
  document.addEventListener("click", ({ target }) => target.dataset.action && open(target.dataset));
  fields.cancel.addEventListener("click", () => dialog.close());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    submit(onChanged);
  });
}
