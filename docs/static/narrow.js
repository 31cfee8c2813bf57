// Marks the tables that are wider than the page, which CSS alone cannot tell. See narrow.css.
function stackWideTables() {
  for (const table of document.querySelectorAll(".table-wrapper > table")) {
    const headings = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent.trim());
    for (const cell of table.querySelectorAll("td")) {
      cell.dataset.heading = headings[cell.cellIndex] ?? "";
      cell.classList.toggle("empty", !cell.textContent.trim());
    }
    const room = table.parentElement;
    table.classList.remove("stacked");
    table.classList.toggle("stacked", room.scrollWidth > room.clientWidth);
  }
}

document.addEventListener("DOMContentLoaded", stackWideTables);
window.addEventListener("resize", stackWideTables);
