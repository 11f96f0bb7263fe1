// The manual's search: sections that hold every word, those with it in their title first.
const box = document.querySelector("#search");
const results = document.querySelector("#results");
box.addEventListener("input", () => {
  const words = box.value.toLowerCase().split(/\s+/).filter(Boolean);
  const inTitle = (section) => words.filter((word) => section.title.toLowerCase().includes(word)).length;
  const found = SECTIONS.filter((section) => words.every((word) => `${section.title} ${section.text}`.toLowerCase().includes(word)));
  const items = found.sort((a, b) => inTitle(b) - inTitle(a)).slice(0, 12).map((section) => {
    const [item, link] = ["li", "a"].map((name) => document.createElement(name));
    const from = Math.max(section.text.toLowerCase().indexOf(words[0]) - 60, 0);
    Object.assign(link, { href: `${box.dataset.root}/${section.path}`, textContent: section.title });
    item.append(link, ` …${section.text.slice(from, from + 180)}…`);
    return item;
  });
  const none = Object.assign(document.createElement("li"), { textContent: "Nothing was found." });
  results.replaceChildren(...(words.length ? (items.length ? items : [none]) : []));
});
