// Serve this folder over HTTPS or from localhost, with two more files in it: your task.toml, and
// poplar.min.js, which `make js` leaves in js/lib.

import { Reporter } from "./poplar.min.js";

const [form] = document.forms;
const { consent, address, outcome } = form.elements;

consent.checked = localStorage.getItem("consent") === "true";
const task = await (await fetch("task.toml")).text();
const reporter = new Reporter(task, { consent: consent.checked, onError: console.warn });

consent.addEventListener("change", () => {
  localStorage.setItem("consent", consent.checked);
  reporter.setConsent(consent.checked);
});

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const url = new URL(address.value);
  outcome.value = "";
  try {
    await fetch(url, { mode: "no-cors" });
    outcome.value = `${url.host} answered.`;
  } catch {
    // Many people share a host. The rest of an address is often one person's own.
    reporter.record(url.host);
    outcome.value = `${url.host} failed.`;
  }
});

form.querySelector("fieldset").disabled = false;
