// A button that prints, a second click that sends nothing, and what was typed in a second form going with the first.
document.addEventListener("click", (event) => event.target.matches("[data-print]") && window.print());
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.enctype === "multipart/form-data" && Date.now() - form.dataset.sent < 1000) event.preventDefault();
  form.dataset.sent = Date.now();
});
document.addEventListener("formdata", ({ target, formData }) => {
  const other = target.dataset.also && document.querySelector(target.dataset.also);
  const typed = [...other?.elements ?? []].filter((field) => field.name && field.type !== "submit");
  for (const field of typed) if (field.type !== "checkbox" || field.checked) formData.append(`also.${field.name}`, field.value);
}, true);
