// The report of a camera whose pixels were checked, and of which no model was made.

const data = JSON.parse(document.getElementById("data").textContent);
document.querySelector("header").append(...data.lines.map((line) => el("p", { class: "about" }, line)));
put(main, pixelPanel().show(data.pixels));
