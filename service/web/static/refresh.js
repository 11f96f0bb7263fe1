// Loads the page again after a while, but not while someone types or reads the help.
const seconds = Number(document.currentScript.dataset.seconds);
setInterval(() => document.querySelector("input:focus, select:focus, #help[open]") || location.reload(), 1000 * seconds);
