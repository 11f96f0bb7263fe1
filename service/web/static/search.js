// The manual's search: the sections that hold most of the words, those with them in their title first.
const box = document.querySelector("#search");
const results = document.querySelector("#results");
box.addEventListener("input", () => {
  const words = box.value.toLowerCase().split(/\s+/).filter((word) => word.length > 1);
  const inTitle = (section) => words.filter((word) => section.title.toLowerCase().includes(word)).length;
  const held = (section) => words.filter((word) => `${section.title} ${section.text}`.toLowerCase().includes(word)).length;
  const most = Math.max(1, ...SECTIONS.map(held));
  const found = SECTIONS.filter((section) => held(section) === most || 2 * held(section) > words.length);
  const items = found.sort((a, b) => held(b) + inTitle(b) - held(a) - inTitle(a)).slice(0, 12).map((section) => {
    const [item, link] = ["li", "a"].map((name) => document.createElement(name));
    const from = Math.max(section.text.toLowerCase().indexOf(words[0]) - 60, 0);
    Object.assign(link, { href: `${box.dataset.root}/${section.path}`, textContent: section.title });
    item.append(link, ` …${section.text.slice(from, from + 180)}…`);
    return item;
  });
  const none = Object.assign(document.createElement("li"), { textContent: "Nothing was found." });
  results.replaceChildren(...(words.length ? (items.length ? items : [none]) : []));
});
