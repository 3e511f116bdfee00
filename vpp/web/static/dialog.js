// Asks a question in a modal form.

import { h, show } from "./dom.js";

/** Resolves to whether it was answered. While `submit` throws, the form stays open and shows why. */
export function ask({ title, text, fields = [], verb, tone = "", submit }) {
  const error = h("p.error", { role: "alert" });
  const confirm = h(`button.${tone}`, { type: "submit" }, verb);
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = h("form", { onsubmit }, h("h2", title), h("p", text), fields, error, h("div.row.end", cancel, confirm));
  const dialog = h("dialog", { "aria-label": title }, form);

  async function onsubmit(event) {
    event.preventDefault();
    if (confirm.ariaDisabled) return;
    confirm.ariaDisabled = "true";
    try {
      await submit(Object.fromEntries(new FormData(form)));
      dialog.close("answered");
    } catch (failure) {
      show(error, failure.message);
    }
    confirm.ariaDisabled = null;
  }

  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "answered");
    };
  });
}
