// What the operator can do: commands to the agent, and in the demo, mischief to the plants.

import { Refusal, Silence, download, get, post } from "./api.js";
import { h, update } from "./dom.js";
import { capital, words } from "./format.js";

const QUESTIONS = {
  shelve: ["Shelve", "The alarm stays listed but quiet, and comes back by itself if the fault is still there."],
  out_of_service: ["Take out of service", "The tag is estimated from others, and raises no alarm until it is returned."],
  relearn: ["Relearn", "What the tag reads from now on is taken as right. Do this only after the sensor has been checked."],
  recalibrated: ["Record", "The sensor has been put right. Its reference stays, so an error that is still there will be found again.", "Recalibrated"],
  false_alarm: ["Record", "The sensor is right and the plant is as it was. This much disagreement will raise no alarm.", "The alarm was wrong"],
  plant_changed: ["Record", "The readings are true. What was learned of these tags is dropped, and learned anew.", "The plant really changed"],
  undo: ["Undo", "The asset goes back to what it had learned before its last feedback, with the alarms that stood then.", "Undo the last feedback"],
};
const toast = document.querySelector("#toast");
const dialog = document.querySelector("#confirm");
const trial = document.querySelector("#trial");
let toastTimer;

async function tell(work) {
  try {
    toast.textContent = await work();
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof Silence)) throw error;
    toast.textContent = `${error instanceof Refusal ? "Refused" : "Not confirmed"}: ${error.message}`;
  }
  toast.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (toast.hidden = true), 8000);
}

const send = (path, body) => tell(async () => (await post(path, body)).message);
export const save = (name) => tell(() => download(name).then(() => `Saved ${name}.`));

// Resolves to what the operator added to the command, or to null if they thought better of it.
function confirmed({ command, tag }) {
  const [verb, consequence, title] = QUESTIONS[command], form = dialog.querySelector("form");
  form.reset();
  form.querySelector("h3").textContent = tag ? `${title ?? verb}: ${tag}` : title ?? `${verb} this alarm`;
  form.querySelector("p").textContent = consequence;
  form.querySelector("button").textContent = verb;
  form.querySelector("#for").hidden = command !== "shelve";
  form.querySelector("#found").hidden = command !== "recalibrated";
  form.by.value = localStorage.getItem("name") ?? "";
  form.by.onchange = () => localStorage.setItem("name", form.by.value);
  form.onsubmit = (event) => {
    event.preventDefault();
    dialog.close(event.submitter.value);
  };
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue !== "yes" ? null : {
      by: form.by.value || null,
      error: form.error.value === "" ? null : form.error.valueAsNumber,
      comment: form.comment.value || null,
      seconds: command === "shelve" ? Number(form.seconds.value) : null,
    });
  });
}

export async function sendCommand(command) {
  const details = command.command in QUESTIONS ? await confirmed(command) : {};
  if (details) await send("command", { ...command, ...details });
}

export async function showTrial() {
  const { tags, faults, events, standing } = await get("demo");
  if (trial.hidden) {
    update(trial.tag, Object.entries(tags).map(([asset, names]) =>
      h("optgroup", { label: asset }, names.map((tag) => h("option", { value: JSON.stringify({ asset, tag }) }, `${asset} / ${tag}`)))));
    update(trial.fault, faults.map((fault) => h("option", { value: fault }, words(fault))));
    trial.fault.value = "bias"; // a lone spike raises no alarm, so it makes a dull first try
    update(trial.querySelector("#events"), events.map((event) => h("button", { value: event }, capital(words(event)))));
    trial.hidden = false;
  }
  trial.querySelector("#injected").textContent = standing.length ? `In the simulator: ${standing.join("; ")}` : "";
}

export function aimTrial({ asset, tag }) {
  const aimed = [...trial.tag.options].find(({ value }) => {
    const option = JSON.parse(value);
    return option.asset === asset && (tag === null || option.tag === tag);
  });
  if (aimed) aimed.selected = true;
}

export function sendTrial(button) {
  return send("demo", { ...JSON.parse(trial.tag.value), kind: button === "fault" ? trial.fault.value : button });
}
