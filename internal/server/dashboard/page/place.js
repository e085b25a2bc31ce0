// What the user has chosen lives in the URL, so a reload keeps it and a link can name it.
// Its keys are cell, class, from (the first bin that is drawn), bin and id.

export const chosen = (key) => new URLSearchParams(location.hash.slice(1)).get(key);

// linkTo leaves out the keys that have no value.
export function linkTo(place) {
  return `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value !== null && value !== undefined))}`;
}

// choose changes some keys, and adds no step to the browser's history.
export function choose(changes) {
  history.replaceState(null, "", linkTo({ ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))), ...changes }));
  dispatchEvent(new Event("hashchange"));
}

// A click anywhere on a row follows its link. A swipe is no click.
document.addEventListener("click", ({ target }) => {
  if (!target.closest("a")) target.closest("tr")?.querySelector("a")?.click();
});
